"""The interface of an emulator, which turns stored simulations into a likelihood that needs no new ones."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchvbsl.emulators.moments import error_from_deviations
from torchvbsl.emulators.rows import Rows

_CANDIDATES = 20_000


class Emulator(ABC):
    """A fitted `p(s | θ)` at the observed data, as the default method uses it. Only `log_prob` is required.

    A user's own emulator subclasses this. Most built-in ones are modules, which `AtObservation` adapts to it.
    """

    local = False
    """True if the emulator holds only in `rows.region`, so the posterior is approached in steps."""
    powers: tuple[float, ...] = (0.5, 1.0)
    """Unless `local`, the next batch is drawn from posteriors with the likelihood at these powers."""
    factors = 1
    """The number of learned factors in the likelihood of the observation. Their errors add up."""
    replicates = 1
    """How many simulated rows the observation amounts to. It is more than 1 for trials."""
    exhaustive = False
    """True if the rows confirm the structure that the emulator assumes, so others can find no more."""
    is_dear = False
    """True if `rough_log_likelihood` costs far less than `log_likelihood`."""
    learns_summaries = False
    """True if the emulator sees the data through learned summaries, which may lose information."""
    designs = False
    """True if the emulator allows for its own variance at each θ, and picks the next runs by it."""
    interpolates = False
    """True if the emulator follows a deterministic simulator, so that a few runs show its errors."""
    particles = 1024
    """The number of particles with which to sample the emulator's posterior."""

    def __init__(self, rows: Rows) -> None:
        self.observed, self.region = rows.observed, rows.region
        self.size = rows.near_count
        """The number of rows that the fit rests on."""
        low, high = rows.unconstrained.aminmax(dim=0)
        self._box = low - 2 * rows.region.sd, high + 2 * rows.region.sd
        recent = rows.valid.nonzero()[-_CANDIDATES:, 0]
        self._examples = rows.region.whiten(rows.unconstrained[recent]), recent, rows.summaries

    @abstractmethod
    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """The log density of valid summaries, plus the log chance that a simulation is valid.

        `[..., p]` and `[..., d]` broadcast to `[...]`. A term in the summaries alone may be left out.
        """

    def log_prob_table(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """`log_prob` of every pair within each group: `[G, B, p]` and `[G, A, d]` to `[G, A, B]`."""
        return self.log_prob(unconstrained[:, None], summaries[:, :, None])

    def state(self) -> Any:
        """Tensors and plain values that the next round's `fit` gets as `rows.earlier`, or None."""
        return None

    @cached_property
    def lacks_fit(self) -> bool:
        """Whether the residuals show a lack of fit, so that other emulators should be tried."""
        return self.doubtful

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        """Whether each point is close enough to the rows to trust the emulator: `[B, p]` to `[B]`."""
        return self.believed(unconstrained)

    @cached_property
    def doubtful(self) -> bool:
        """The default of `lacks_fit`, under the name that users' emulators may override."""
        return False

    def believed(self, unconstrained: Tensor) -> Tensor:
        """The default of `in_training_range`, under the name that users' emulators may override."""
        return ((unconstrained > self._box[0]) & (unconstrained < self._box[1])).all(1)

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        """The log-likelihood of the observation, or minus infinity if not finite: `[B, p]` to `[B]`."""
        return self.log_prob(unconstrained, self.observed).nan_to_num(-math.inf, -math.inf, -math.inf)

    def rough_log_likelihood(self, unconstrained: Tensor) -> Tensor:
        """A cheaper estimate of `log_likelihood`, which is good enough at the first of `powers`."""
        return self.log_likelihood(unconstrained)

    def uncertainty(self, unconstrained: Tensor) -> float:
        """How much the log-likelihood's error may differ between these `[B, p]` points, in nats."""
        return 0.0

    def deviations(self, draws: Tensor) -> Tensor | None:
        """`[K, m]` draws of the log-likelihood's error, at the first `m` of these posterior draws.

        If this is None, the loop fits the emulator to halves of the rows, and measures how the fits differ.
        """
        return None

    def error(self, draws: Tensor) -> Tensor:
        """The `[2p]` errors of the posterior means, in sds, and log sds. NaN without `deviations`."""
        deviations = self.deviations(draws)
        if deviations is None:
            return draws.new_full((2 * draws.shape[1],), math.nan)
        return error_from_deviations(deviations, draws)

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log of the observation's density, averaged over these weighted points, and its error.

        The result is None unless the emulator has a normalised density of all summaries, in their own units.
        """
        return None

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """The `count` of the `[B, p]` candidates where runs would teach most. Needed if `designs`."""
        raise NotImplementedError

    def surprise(self, unconstrained: Tensor, clean: Tensor) -> Tensor:
        """The `[B]` ratios of actual to expected squared error at new runs. Needed if `interpolates`."""
        raise NotImplementedError

    def misspecified(self, draws: Tensor) -> list[int]:
        """The summaries that the emulator cannot reproduce, beyond those that `sample` reveals."""
        return []

    def figures(self, draws: Tensor) -> dict[str, float]:
        """The emulator's own diagnostic values, by TensorBoard tag."""
        return {}

    def sample(self, unconstrained: Tensor) -> Tensor:
        """The valid simulations that were made nearest to `[B, p]` points: at most `[B, d]`."""
        places, indices, summaries = self._examples
        nearest = [
            torch.cdist(part, places).argmin(1) for part in self.region.whiten(unconstrained).split(256)
        ]
        return summaries[indices[torch.cat(nearest).unique()]]


@dataclass
class EmulatorSettings(ABC):
    """An emulator's settings. Its fields are the keys under `emulator` on the command line."""

    is_neural: ClassVar[bool] = False
    """Whether learned summaries, with their own network, may take this emulator's place."""
    takes_any_length: ClassVar[bool] = False
    """Whether the entries of a data set share one model, so that long data need no learned summaries."""
    designs: ClassVar[bool] = False
    """The same as `Emulator.designs`. All valid rows then count towards `fewest_rows`, near or not."""

    @abstractmethod
    def fit(self, rows: Rows) -> Emulator: ...

    def suits(self, rows: Rows) -> bool:
        """Whether the emulator is worth fitting to these rows, as one candidate among several."""
        return True

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        """The fewest near and valid rows to which the emulator can be fitted."""
        return 40 + 4 * dim
