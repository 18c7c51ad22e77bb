"""Kernel density marginals joined by a Gaussian copula (An, Nott and Drovandi, 2020).

The log-likelihood is `Σ log fⱼ(sⱼ) - ½ log det R - ½ ηᵀ(R⁻¹ - I)η`, for marginal densities `fⱼ`, the observed
normal scores `ηⱼ = Φ⁻¹(Fⱼ(sⱼ))` and the Gaussian rank correlation `R`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.devices import possibly, to_device
from torchvbsl.likelihoods import gaussian
from torchvbsl.likelihoods.base import Likelihood, Source
from torchvbsl.likelihoods.covariance import CovarianceEstimator, ShrinkageOptions
from torchvbsl.likelihoods.gaussian import GaussianFit
from torchvbsl.likelihoods.kernel_density import marginal_scores
from torchvbsl.likelihoods.moments import Moments, factorize, pooled_covariance, valid_moments
from torchvbsl.likelihoods.ranks import gaussian_rank_correlation, normal_scores, order
from torchvbsl.likelihoods.synthetic import GaussianSettings, SyntheticLikelihood

_FEWEST_FOR_A_DENSITY = 20


def semiparametric_log_likelihood(summaries: Tensor, observed: Tensor) -> Tensor:
    """The log-likelihood of continuous summaries: `[..., N, d]` and `[d]` to `[...]`.

    Needs `N > d`. The result is NaN if the rank correlation is singular.
    """
    gaussian.check_sample(summaries, observed, spare=1)
    scale_tril, failed = torch.linalg.cholesky_ex(gaussian_rank_correlation(summaries))
    return _joined(*marginal_scores(order(summaries), observed), scale_tril).where(failed == 0, math.nan)


def _joined(scores: Tensor, log_slopes: Tensor, scale_tril: Tensor) -> Tensor:
    """The log of copula times marginals, which is the scores' Gaussian density times the Jacobian."""
    fit = gaussian.gaussian_fit(scores, scale_tril, scores.new_full((), math.inf))
    return gaussian.plug_in(fit) + log_slopes.sum(-1)


@dataclass
class Semiparametric(ShrinkageOptions, GaussianSettings):
    """A likelihood for skewed or heavy-tailed summaries. Its correlations always come from ranks."""

    spare = 1

    def formula(self, fit: GaussianFit) -> Tensor:
        return gaussian.plug_in(fit)

    def fewest_simulations(self, dim: int) -> int:
        return max(_FEWEST_FOR_A_DENSITY, dim + self.spare if self.shrinkage is None else 0)

    def default_simulations(self, dim: int) -> int:
        return max(200, 20 * dim if self.shrinkage is None else dim)

    def covariance_estimator(self, observed: Tensor) -> CovarianceEstimator:
        return CovarianceEstimator(self, False, observed)

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        return SemiparametricLikelihood(source, simulations_per_draw, self)


class SemiparametricLikelihood(SyntheticLikelihood):
    """The estimator that `Semiparametric` builds. It keeps no residuals, since it assumes no normality."""

    estimator: CovarianceEstimator

    def log_density(self, summaries: Tensor, moments: Moments, too_few: Tensor) -> tuple[Tensor, Tensor]:
        resolution, valid = self.source.resolution, summaries.isfinite().all(-1)
        if resolution.any():
            # Spread evenly over its cell, a count has a density that is proportional to its probability.
            dither = torch.rand(
                summaries.shape[1:], dtype=torch.float64, generator=self.source.run.generator()
            )
            summaries = summaries + resolution * (to_device(dither, summaries.device) - 0.5)
            moments = valid_moments(summaries)
        ordered = order(summaries)
        sd = moments.covariance.diagonal(dim1=1, dim2=2).sqrt()
        stuck = ~(sd > 1e-14 * moments.mean.abs())
        unit = torch.zeros_like(self.observed)
        scale_tril, singular = factorize(self.estimator(normal_scores(ordered), valid), unit, unit)
        self.estimator.watch_ranks(scale_tril, summaries.shape[1])
        values = _joined(*marginal_scores(ordered, self.observed, self._floor(sd, stuck)), scale_tril)
        if possibly(too_few):
            values = self._borrowed(moments).where(too_few, values)
        return values, singular | stuck.any(1)

    def _floor(self, sd: Tensor, stuck: Tensor) -> Tensor:
        """The least spread of each summary: a tenth of its usual sd where it is constant, else zero."""
        typical = sd.where(~stuck, math.nan).nanmedian(0).values
        fallback = self.observed.abs().where(self.observed != 0, 1.0)
        return stuck * typical.where(typical.isfinite(), fallback) / 10

    def _borrowed(self, moments: Moments) -> Tensor:
        """Gaussian log densities `[S]` with the batch's pooled covariance, for draws with too few rows."""
        lent, enough = pooled_covariance(moments)
        scale_tril, _ = factorize(lent[None], self.source.resolution, self.observed)
        fit = gaussian.gaussian_fit(self.observed - moments.mean, scale_tril, moments.successes)
        values = gaussian.plug_in(fit._replace(distance=fit.distance - fit.dim / moments.successes))
        return values.where(enough, math.nan)
