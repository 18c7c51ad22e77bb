"""The seam between stored simulations and a likelihood that costs no more of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region

_CANDIDATES = 20_000


@dataclass(frozen=True)
class Rows:
    """What an emulator is fitted to. Parameters are in unconstrained coordinates, and all is float64."""

    unconstrained: Tensor
    """`[n, p]`."""
    summaries: Tensor
    """`[n, d]`. A failed simulation's row is all NaN."""
    near: Tensor
    """`[n]`: whether each row lies where the posterior may be. The others matter little."""
    nearby: Callable[[Tensor], Tensor]
    """The same for any `[B, p]` points."""
    region: Region
    """An ellipsoid around that place."""
    observed: Tensor
    """`[d]`. An emulator holds for any summaries, but must not set these aside as wild."""
    resolution: Tensor
    """`[d]`: the spacing of each summary that lives on a grid, else 0."""
    natural: Callable[[Tensor], Tensor]
    """From unconstrained coordinates to the user's units."""
    shape: tuple[int, ...] | None = None
    """Of one data set, if the summaries are the flattened data."""
    seed: int = 0
    tick: Callable[[], None] = lambda: None
    """To call often in long work. It raises when time is up or Ctrl-C was pressed."""

    @cached_property
    def valid(self) -> Tensor:
        return self.summaries[:, 0].isfinite()

    @cached_property
    def useful(self) -> int:
        """How many rows are both near and valid."""
        return int((self.near & self.valid).sum())

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)


class Emulator(ABC):
    """A fitted `p(s | θ)`. Only `log_prob` must be written."""

    local = False
    """True if it holds in `rows.region` alone, so that the posterior must be approached in steps."""
    powers: tuple[float, ...] = (0.5, 1.0)
    """Otherwise the next batch is drawn from the posteriors with the likelihood at these powers."""
    particles = 2048

    def __init__(self, rows: Rows) -> None:
        self.observed, self.region = rows.observed, rows.region
        self.size = rows.useful
        """The number of rows that it rests on."""
        low, high = rows.unconstrained.aminmax(dim=0)
        self._box = low - 2 * rows.region.sd, high + 2 * rows.region.sd
        recent = rows.valid.nonzero()[-_CANDIDATES:, 0]
        self._examples = rows.region.whiten(rows.unconstrained[recent]), recent, rows.summaries

    @abstractmethod
    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """`[..., p]` and valid `[..., d]`, which broadcast, to `[...]`, with the chance of a valid result.

        A term that depends on the summaries alone may be left out.
        """

    @cached_property
    def doubtful(self) -> bool:
        """Whether its own rows show that it lacks something, so that others should be tried."""
        return False

    def believed(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B]`: whether there are rows enough to believe it."""
        return ((unconstrained > self._box[0]) & (unconstrained < self._box[1])).all(1)

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B]`, for the observation."""
        return self.log_prob(unconstrained, self.observed).nan_to_num(-math.inf, -math.inf, -math.inf)

    def error(self, draws: Tensor) -> Tensor:
        """From `[B, p]` posterior draws to `[2p]`: its own error in each mean, in sds, and in each log sd."""
        dim = draws.shape[1]
        return draws.new_full((2 * dim,), math.sqrt((10 + 3 * dim) / max(self.size, 1)))

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log of a weighted mean, over these points, of the observed summaries' density, and its error.

        None unless it has a normalised density of all summaries, in their own units.
        """
        return None

    def misspecified(self, draws: Tensor) -> list[int]:
        """The summaries that it cannot reproduce, beyond those that `sample` shows."""
        return []

    def figures(self, draws: Tensor) -> dict[str, float]:
        """Curves of its own, by TensorBoard tag."""
        return {}

    def sample(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to at most `[B, d]`: the valid simulations that were made nearest to those points."""
        places, indices, summaries = self._examples
        nearest = [
            torch.cdist(part, places).argmin(1) for part in self.region.whiten(unconstrained).split(256)
        ]
        return summaries[indices[torch.cat(nearest).unique()]]


@dataclass
class EmulatorSettings(ABC):
    """An emulator's settings. Its fields are the keys under `emulator` on the command line."""

    is_neural: ClassVar[bool] = False
    """Whether learned summaries, with their own network, may take its place."""

    @abstractmethod
    def fit(self, rows: Rows) -> Emulator: ...

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        """Below this many near and valid rows it cannot be fitted."""
        return 40 + 4 * dim


def log_mean(values: Tensor) -> tuple[float, float]:
    """Of `exp(values)`, and its standard error."""
    values = values.double().nan_to_num(-math.inf, -math.inf, -math.inf)
    return float(values.logsumexp(0)) - math.log(len(values)), float(values.softmax(0).std()) * len(
        values
    ) ** 0.5


def moment_weights(draws: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`[..., 2p]`: functions whose posterior means move as each mean in sds, and each log sd, does."""
    standard = ((draws - mean) / sd).clamp(-3, 3)  # or one far draw decides an error
    return torch.cat([standard, (standard.square() - 1) / 2], -1)


def moment_scales(error: Tensor) -> Tensor:
    """`[2p]`, like `error`: how much more an error matters in a log sd than in a mean."""
    return error.new_tensor([1.0, 1.5]).repeat_interleave(len(error) // 2)
