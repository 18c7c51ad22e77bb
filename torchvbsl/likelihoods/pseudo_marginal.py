"""Estimates that are unbiased for the likelihood itself, and not for its log."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchvbsl.devices import possibly
from torchvbsl.likelihoods.base import LikelihoodSettings, Source
from torchvbsl.likelihoods.direct import DirectLikelihood
from torchvbsl.likelihoods.moments import Moments, pooled_covariance, valid_moments
from torchvbsl.likelihoods.synthetic import SyntheticLikelihood, Unbiased

LARGEST_VARIANCE = 1.0
"""Above this variance the log of an unbiased estimate is mostly bias, and a Gaussian value replaces it."""


class PseudoMarginalLikelihood(DirectLikelihood):
    """An unbiased estimator of the likelihood.

    Far from the data its estimate is zero or very noisy, so a Gaussian synthetic likelihood stands in there,
    until `strict` is set.
    """

    saved: ClassVar[tuple[str, ...]] = (*DirectLikelihood.saved, "strict", "replaced")

    def __init__(self, source: Source, simulations_per_draw: int) -> None:
        super().__init__(source, simulations_per_draw)
        self.strict = False
        """Whether the estimator is frozen, with no stand-in and no adaptation, as MCMC needs to sample."""
        self.replaced = 0.0
        """The running share of draws at which a Gaussian value stood in."""
        self._gaussian = SyntheticLikelihood(source, simulations_per_draw, Unbiased())

    @abstractmethod
    def forecast(self, pilot: Tensor) -> Tensor:
        """`N` times the variance of each draw's log estimate, `[S]`, from pilot simulations `[S, N, d]`."""

    @abstractmethod
    def assess(self, summaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From `[S, N, d]`: the log estimates, their measured variances (else 0), and which were replaced."""

    def stand_in(self, summaries: Tensor) -> Tensor:
        """The Gaussian log-likelihoods `[S]` that replace estimates which are zero or too noisy."""
        return self._gaussian.estimate(summaries)

    def terms(self, summaries: Tensor) -> Tensor:
        """The log of each simulation's term, if the estimate `is_a_mean`: `[..., d]` to `[...]`."""
        raise NotImplementedError

    def stop_adapting(self) -> None:
        self.strict = True

    def note_replaced(self, replaced: Tensor) -> None:
        self.replaced += min(1.0, len(replaced) / 200) * (float(replaced.double().mean()) - self.replaced)

    def figures(self) -> dict[str, float]:
        return {"replaced_estimates": self.replaced}

    def concerns(self) -> list[str]:
        if self.strict or self.replaced < 0.15:
            return []
        return [
            f"At {self.replaced:.0%} of the final draws the unbiased estimate was zero or too noisy, and a "
            "Gaussian synthetic likelihood stood in. Allow more simulations a draw, or use fewer summaries."
        ]


@dataclass
class PseudoMarginalSettings(LikelihoodSettings):
    """The base of the settings that build a `PseudoMarginalLikelihood`."""

    pseudo_marginal = True

    @abstractmethod
    def build(self, source: Source, simulations_per_draw: int) -> PseudoMarginalLikelihood: ...

    @abstractmethod
    def most_simulations(self, dim: int) -> int:
        """The default cap on an adapted number of simulations a draw."""

    def fewest_simulations(self, dim: int) -> int:
        return dim + 4

    def default_simulations(self, dim: int) -> int:
        return max(50, 5 * dim)


def noise_warning(variance: float, target: float) -> str:
    return (
        f"The log-likelihood estimates have a variance of {variance:.2g}, against a target of {target:g}. "
        "That biases VBIL, mostly towards too narrow a posterior. Allow more simulations a draw."
    )


def pilot_moments(pilot: Tensor, observed: Tensor) -> tuple[Moments, Tensor]:
    """Rough moments at every draw, however many simulations failed there, and its chance of a valid one."""
    moments = valid_moments(pilot)
    too_few = moments.successes < pilot.shape[2] + 4
    if possibly(too_few):
        lent, enough = pooled_covariance(moments)
        moments = moments._replace(
            covariance=lent.where((too_few & enough)[:, None, None], moments.covariance)
        )
    mean = torch.where(moments.successes[:, None] > 0, moments.mean, observed)
    return moments._replace(mean=mean), (moments.successes + 0.5) / (pilot.shape[1] + 0.5)
