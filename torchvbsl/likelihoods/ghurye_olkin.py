"""The unbiased estimate of a Gaussian density (Ghurye and Olkin, 1969).

It is proportional to `det(Σ̂)^(-1/2) max(0, 1 - N Δ / (N - 1)²)^((N - d - 3) / 2)`, for the sample covariance
`Σ̂` and the observation's squared Mahalanobis distance `Δ` from the sample mean.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.likelihoods import gaussian
from torchvbsl.likelihoods.base import Source
from torchvbsl.likelihoods.gaussian import GaussianFit
from torchvbsl.likelihoods.moments import factorize
from torchvbsl.likelihoods.pseudo_marginal import (
    PseudoMarginalLikelihood,
    PseudoMarginalSettings,
    pilot_moments,
)
from torchvbsl.likelihoods.synthetic import GaussianSettings, PlugIn, SyntheticLikelihood


def ghurye_olkin_log_likelihood(summaries: Tensor, observed: Tensor) -> Tensor:
    """The log of an unbiased density estimate: `[..., N, d]` and `[d]` to `[...]`. Needs `N > d + 3`.

    The estimate is zero, and its log minus infinity, when the observation lies far from the sample.
    """
    return ghurye_olkin(gaussian.fit_gaussian(summaries, observed, spare=4))


def ghurye_olkin(fit: GaussianFit) -> Tensor:
    """The log of (2) in Ong and others (2018), whose constant `c` needs a power of 2 where it prints 2π."""
    size, dim = fit.size, fit.dim
    # The ratio of the two Wishart constants telescopes to one ratio of gamma functions.
    constant = ((size - 1) / 2).lgamma() - ((size - dim - 1) / 2).lgamma()
    constant = constant - dim / 2 * (math.pi * (size - 1).square() / size).log()
    scaled_distance = size / (size - 1).square() * fit.distance
    return constant - fit.log_det / 2 + (size - dim - 3) / 2 * torch.log1p(-scaled_distance.clamp_max(1))


@dataclass
class GhuryeOlkin(PseudoMarginalSettings):
    """An unbiased estimate of the Gaussian likelihood, so that MCMC's answer does not depend on `N`."""

    def build(self, source: Source, simulations_per_draw: int) -> PseudoMarginalLikelihood:
        return GhuryeOlkinLikelihood(source, simulations_per_draw)

    def most_simulations(self, dim: int) -> int:
        return max(500, 8 * dim**2)


@dataclass
class _Formula(GaussianSettings):
    """The settings with which `SyntheticLikelihood` computes Ghurye and Olkin's formula."""

    spare = 4

    def formula(self, fit: GaussianFit) -> Tensor:
        return ghurye_olkin(fit)


class GhuryeOlkinLikelihood(PseudoMarginalLikelihood):
    """The estimator that `GhuryeOlkin` builds. Until `strict`, the plug-in value replaces a zero."""

    saved = (*PseudoMarginalLikelihood.saved, "synthetic", "residuals", "observed_residual")

    def __init__(self, source: Source, simulations_per_draw: int) -> None:
        super().__init__(source, simulations_per_draw)
        self.synthetic = SyntheticLikelihood(source, simulations_per_draw, _Formula())
        self._plug_in = SyntheticLikelihood(source, simulations_per_draw, PlugIn())

    def estimate(self, summaries: Tensor) -> Tensor:
        values, _, replaced = self.assess(summaries)
        self.note_replaced(replaced)
        return values

    def assess(self, summaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = self.synthetic.estimate(summaries)
        self.residuals, self.observed_residual = self.synthetic.residuals, self.synthetic.observed_residual
        zero = values.isneginf() & (not self.strict)
        if zero.any():
            values[zero] = self._plug_in.estimate(summaries[zero])
        return values, torch.zeros_like(values), zero & values.isfinite()

    def forecast(self, pilot: Tensor) -> Tensor:
        dim = pilot.shape[2]
        moments, chance = pilot_moments(pilot, self.observed)
        scale_tril, _ = factorize(moments.covariance, self.source.resolution, self.observed)
        size = moments.successes.clamp_min(dim + 4)
        distance = gaussian.gaussian_fit(self.observed - moments.mean, scale_tril, size).distance
        distance = distance * (size - dim - 2) / (size - 1)
        return ((distance.square() + dim) / 2 + 1 - chance) / chance

    def resize(self, simulations_per_draw: int) -> None:
        super().resize(simulations_per_draw)
        self.synthetic.resize(simulations_per_draw)

    def concerns(self) -> list[str]:
        return self.synthetic.concerns() + super().concerns()
