"""The Gaussian-process emulator, which models the simulator's output `y` as a smooth function of θ.

    asinh(y / knee) ~ N(m(θ), s(θ) Σ)

`process.py` gives the mean `m` and the variance `s Σ`. Without stated noise, `y` is the summaries, and this
is their likelihood. With stated noise, `y` is the noise-free output, which `stated_noise.py` integrates out.
"""

from dataclasses import dataclass

from torchvbsl.emulators.base import Emulator, EmulatorSettings
from torchvbsl.emulators.gaussian_process.likelihood import OfSummaries
from torchvbsl.emulators.gaussian_process.runs import MOST_ROWS, runs_of
from torchvbsl.emulators.gaussian_process.stated_noise import WithStatedNoise
from torchvbsl.emulators.rows import Rows


@dataclass
class GaussianProcess(EmulatorSettings):
    """A Gaussian process of a smooth output. It needs the fewest runs, and uses at most several hundred."""

    designs = True

    def fit(self, rows: Rows) -> Emulator:
        return (OfSummaries if rows.noise is None else WithStatedNoise)(rows, runs_of(rows))

    def suits(self, rows: Rows) -> bool:
        return rows.near_count <= MOST_ROWS

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return 10 + 2 * dim
