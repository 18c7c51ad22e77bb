"""The seam between stored simulations and a likelihood that costs no more of them."""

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

    A user's own emulator subclasses this. Ours are modules, which `AtObservation` puts behind it.
    """

    local = False
    """True if it holds in `rows.region` alone, so that the posterior must be approached in steps."""
    powers: tuple[float, ...] = (0.5, 1.0)
    """Otherwise the next batch is drawn from the posteriors with the likelihood at these powers."""
    factors = 1
    """The number of learned factors in the likelihood of the observation. Their errors add up."""
    replicates = 1
    """How many simulated rows the observation amounts to. It is more than 1 for trials."""
    exhaustive = False
    """True if its rows bear out a structure that leaves other emulators nothing more to find."""
    is_dear = False
    """True if `rough_log_likelihood` costs far less than `log_likelihood`."""
    learns_summaries = False
    """True if it sees the data through summaries of its own, which may lose information."""
    designs = False
    """True if its likelihood allows for its own variance at each θ, by which it picks the next runs."""
    interpolates = False
    """True if it follows a deterministic simulator's clean output, so that a few runs show its errors."""
    particles = 1024

    def __init__(self, rows: Rows) -> None:
        self.observed, self.region = rows.observed, rows.region
        self.size = rows.near_count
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

    def log_prob_table(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """`[G, B, p]` and `[G, A, d]` to `[G, A, B]`: `log_prob` of every pair within each group."""
        return self.log_prob(unconstrained[:, None], summaries[:, :, None])

    def state(self) -> Any:
        """Tensors and plain values that the next round's `fit` gets as `rows.earlier`, or None."""
        return None

    @cached_property
    def lacks_fit(self) -> bool:
        """Whether its own residuals show a lack of fit, so that other emulators should be tried."""
        return self.doubtful

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B]`: whether each point lies near enough to its rows for it to be trusted there."""
        return self.believed(unconstrained)

    @cached_property
    def doubtful(self) -> bool:
        """The default of `lacks_fit`, under the name that users' emulators may override."""
        return False

    def believed(self, unconstrained: Tensor) -> Tensor:
        """The default of `in_training_range`, under the name that users' emulators may override."""
        return ((unconstrained > self._box[0]) & (unconstrained < self._box[1])).all(1)

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B]`, for the observation."""
        return self.log_prob(unconstrained, self.observed).nan_to_num(-math.inf, -math.inf, -math.inf)

    def rough_log_likelihood(self, unconstrained: Tensor) -> Tensor:
        """An estimate of `log_likelihood` that serves at the first of its `powers`."""
        return self.log_likelihood(unconstrained)

    def uncertainty(self, unconstrained: Tensor) -> float:
        """In nats: how much its own error in the log-likelihood may differ between these `[B, p]` points."""
        return 0.0

    def deviations(self, draws: Tensor) -> Tensor | None:
        """`[K, m]`: draws of its own error in the log-likelihood, at the first `m` of these posterior draws.

        If it gives None, the loop fits it to halves of its rows, and measures how they differ.
        """
        return None

    def error(self, draws: Tensor) -> Tensor:
        """`[2p]`: its own error in each mean, in sds, and in each log sd. NaN without `deviations`."""
        deviations = self.deviations(draws)
        if deviations is None:
            return draws.new_full((2 * draws.shape[1],), math.nan)
        return error_from_deviations(deviations, draws)

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log of a weighted mean, over these points, of the observed summaries' density, and its error.

        None unless it has a normalised density of all summaries, in their own units.
        """
        return None

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """If it `designs`: so many of the `[B, p]` candidates, at which runs would tell it the most."""
        raise NotImplementedError

    def surprise(self, unconstrained: Tensor, clean: Tensor) -> Tensor:
        """If it `interpolates`: `[B]`, its squared error at each fresh run over the one that it expected."""
        raise NotImplementedError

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
    takes_any_length: ClassVar[bool] = False
    """Whether it shares what it learns between entries, so that long data need no learned summaries."""
    designs: ClassVar[bool] = False
    """As in `Emulator`. All its valid rows then count towards `fewest_rows`, near or not."""

    @abstractmethod
    def fit(self, rows: Rows) -> Emulator: ...

    def suits(self, rows: Rows) -> bool:
        """Whether it is worth a fit to these rows, as one candidate among several."""
        return True

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        """Below this many near and valid rows it cannot be fitted."""
        return 40 + 4 * dim
