"""The Gaussian synthetic likelihood (Wood, 2010), estimated directly at each draw.

It is the density `N(s; μ(θ), Σ(θ))` of the observed summaries `s`, with both moments estimated from
simulations at θ.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchvbsl.devices import possibly
from torchvbsl.families import Family
from torchvbsl.likelihoods import gaussian
from torchvbsl.likelihoods.base import Likelihood, LikelihoodSettings, Source
from torchvbsl.likelihoods.covariance import CovarianceEstimator, CovarianceOptions
from torchvbsl.likelihoods.direct import DirectLikelihood, log_success_rate
from torchvbsl.likelihoods.gaussian import GaussianFit
from torchvbsl.likelihoods.moments import Moments, factorize, pooled_covariance, valid_moments
from torchvbsl.likelihoods.residuals import ResidualRecord

_NUMBERS_A_BLOCK = 2**20
_FEWEST_WITH_SHRINKAGE = 6


@dataclass
class GaussianSettings(LikelihoodSettings):
    """The base of the settings whose estimate is a `formula` of the sample's `GaussianFit`."""

    spare: ClassVar[int]
    """How many more simulations than summaries the formula needs."""
    log_unbiased: ClassVar[bool] = False

    @abstractmethod
    def formula(self, fit: GaussianFit) -> Tensor: ...

    def fewest_simulations(self, dim: int) -> int:
        return dim + self.spare

    def covariance_estimator(self, observed: Tensor) -> CovarianceEstimator | None:
        """The estimator of the covariance, or None for the plain sample covariance."""
        return None

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        return SyntheticLikelihood(source, simulations_per_draw, self)


@dataclass
class Unbiased(GaussianSettings):
    """An unbiased estimate of the log-likelihood, so that VBSL's answer does not depend on `N`."""

    spare = 3
    log_unbiased = True

    def formula(self, fit: GaussianFit) -> Tensor:
        return gaussian.unbiased(fit)


@dataclass
class PlugIn(CovarianceOptions, GaussianSettings):
    """Wood's estimate, whose bias fades as `simulations_per_draw` grows. It takes the covariance options."""

    spare = 1

    def formula(self, fit: GaussianFit) -> Tensor:
        return gaussian.plug_in(fit)

    def fewest_simulations(self, dim: int) -> int:
        return dim + self.spare if self.shrinkage is None else min(dim + self.spare, _FEWEST_WITH_SHRINKAGE)

    def default_simulations(self, dim: int) -> int:
        return max(100, 10 * dim if self.shrinkage is None else dim // 2)

    def covariance_estimator(self, observed: Tensor) -> CovarianceEstimator | None:
        if self.shrinkage is None and not self.rank_correlation:
            return None
        return CovarianceEstimator(self, self.rank_correlation, observed)


class SyntheticLikelihood(DirectLikelihood):
    """A Gaussian estimate that survives failures and singular covariances. Variants change `log_density`."""

    saved: ClassVar[tuple[str, ...]] = (*DirectLikelihood.saved, "too_few", "singular", "estimator", "record")
    stored_as = MappingProxyType({"too_few": "starved"})

    def __init__(self, source: Source, simulations_per_draw: int, settings: GaussianSettings) -> None:
        super().__init__(source, simulations_per_draw)
        self.settings = settings
        self.estimator = settings.covariance_estimator(self.observed)
        self.record = ResidualRecord(self.observed)
        # These are running shares of recent draws, so that trouble on the way in is forgotten.
        self.too_few = self.singular = self.observed.new_zeros(())

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        values = super().__call__(free, q)
        if self.estimator is not None:
            self.estimator.adapt(settling=q is None)
        return values

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.residuals, self.observed_residual = self.record.latest()

    def estimate(self, summaries: Tensor) -> Tensor:
        draws, size, dim = summaries.shape
        # The batch is halved where its covariances would take more memory than its rows.
        if draws > 1 and dim > size and draws * dim**2 > _NUMBERS_A_BLOCK:
            return torch.cat([self.estimate(half) for half in summaries.tensor_split(2)])
        moments = valid_moments(summaries)
        # With barely enough rows, the estimate's variance is infinite.
        too_few = moments.successes < min(size, self.settings.fewest_simulations(dim) + 4)
        values, singular = self.log_density(summaries, moments, too_few)
        values = values + log_success_rate(moments.successes, size, self.settings.log_unbiased)
        weight = min(1.0, len(values) / 200)
        self.too_few = self.too_few + weight * (too_few.double().mean() - self.too_few)
        self.singular = self.singular + weight * ((singular & ~too_few).double().mean() - self.singular)
        return values.where((moments.successes > 0) & ~values.isnan(), -math.inf)

    def log_density(self, summaries: Tensor, moments: Moments, too_few: Tensor) -> tuple[Tensor, Tensor]:
        """The observation's log density `[S]` among valid simulations, and which covariances are singular."""
        size, dim = summaries.shape[1:]
        self.keep_residuals(summaries, moments)
        scale_tril, singular = self.factorized_covariance(summaries, moments, too_few)
        fit = gaussian.gaussian_fit(self.observed - moments.mean, scale_tril, moments.successes)
        borrowed = gaussian.plug_in(fit._replace(distance=fit.distance - dim / moments.successes))
        values = self.settings.formula(fit._replace(size=moments.successes.where(~too_few, size)))
        return values.where(~too_few, borrowed), singular

    def keep_residuals(self, summaries: Tensor, moments: Moments) -> None:
        self.record.add(summaries, moments, self.observed)
        self.residuals, self.observed_residual = self.record.latest()

    def factorized_covariance(
        self, summaries: Tensor, moments: Moments, too_few: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The covariances' Cholesky factors `[S, d, d]`, and which of them got a ridge.

        A draw with `too_few` valid rows borrows the batch's pooled covariance, or gets NaN if there is none.
        """
        covariance = moments.covariance
        if self.estimator is not None:
            valid = summaries.isfinite().all(-1)
            covariance = self.estimator(
                (summaries - moments.mean[:, None]).where(valid[..., None], 0.0), valid
            )
        lost = None
        if possibly(too_few):
            lent, enough = pooled_covariance(moments._replace(covariance=covariance))
            covariance, lost = lent.where((too_few & enough)[:, None, None], covariance), too_few & ~enough
        scale_tril, singular = factorize(covariance, self.source.resolution, self.observed)
        if self.estimator is not None and self.estimator.rank_correlation:
            self.estimator.watch_ranks(scale_tril, summaries.shape[1])
        if lost is not None:
            scale_tril = scale_tril.masked_fill(lost[:, None, None], math.nan)
        return scale_tril, singular

    def details(self) -> dict[str, Any]:
        return super().details() | ({} if self.estimator is None else self.estimator.details())

    def figures(self) -> dict[str, float]:
        return {"penalty": self.estimator.penalty} if self.estimator and self.estimator.shrinkage else {}

    def concerns(self) -> list[str]:
        sentences = [] if self.estimator is None else self.estimator.concerns()
        too_few, singular = float(self.too_few), float(self.singular)
        if too_few > 0.05:
            sentences.append(
                f"At {too_few:.0%} of the final draws, too few simulations were valid to estimate a "
                f"covariance, so the posterior is approximate. Raise simulations_per_draw from "
                f"{self.simulations_per_draw}."
            )
        if singular > 0.05:
            sentences.append(
                f"At {singular:.0%} of the final draws the summaries' covariance was singular, so they "
                "are not Gaussian there and the posterior is approximate. Drop summaries that get stuck."
            )
        return sentences
