"""The Gaussian process as a candidate among the emulators."""

from dataclasses import dataclass

from torchvbsl.emulators.base import Emulator, EmulatorSettings
from torchvbsl.emulators.gaussian_process.likelihood import OfSummaries
from torchvbsl.emulators.gaussian_process.runs import MOST_ROWS, runs_of
from torchvbsl.emulators.gaussian_process.stated_noise import WithStatedNoise
from torchvbsl.emulators.rows import Rows


@dataclass
class GaussianProcess(EmulatorSettings):
    """A smooth output with a variance at every θ. It needs the fewest runs, and uses a few hundred."""

    designs = True

    def fit(self, rows: Rows) -> Emulator:
        return (OfSummaries if rows.noise is None else WithStatedNoise)(rows, runs_of(rows))

    def suits(self, rows: Rows) -> bool:
        return rows.near_count <= MOST_ROWS

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return 10 + 2 * dim
