"""Whether the summaries are far enough from Gaussian to move a posterior.

A significance test would flag any skew, given enough simulations. This judges the size of the departure.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from torchvbsl.problem.observation import listing

FEWEST_ROWS = 50
LARGEST_DISTANCE = 0.2
"""The limit on `Normality.distance`, which a skewness of about 0.85 reaches.

A summary so skewed holds a third more information on its location than a Gaussian one does.
"""
_LARGEST_MISPLACEMENT = 0.5
_ADVICE = "use method='auto' with its own likelihood, which assumes no shape."
_LARGEST_PULL = 0.35


class Normality(NamedTuple):
    """Measures of how far the summaries are from Gaussian. Each tensor is `[d]`."""

    rows: int
    skewness: Tensor
    excess_kurtosis: Tensor
    distance: Tensor
    """The root mean square gap, in sds, between a summary's quantiles and the Gaussian's."""
    misplacement: Tensor
    """The quantile gap at the observed value, less three standard errors. 0 beyond the simulations' range."""
    pull: float
    """How far joint skew would move a posterior, in sds, in a typical direction. 0 if it may be chance."""


def measure_normality(residuals: Tensor, observed_residual: Tensor | None = None) -> Normality:
    """Measures how Gaussian `[n, d]` summaries are. They come from one θ, or are standardised at each θ.

    `observed_residual` holds the `[d]` observed summaries on the same scale.
    """
    residuals = residuals[residuals.isfinite().all(1)].double()
    rows = len(residuals)
    if rows < FEWEST_ROWS:
        raise ValueError(f"Judging normality needs {FEWEST_ROWS} valid simulations, not {rows}.")
    sd, mean = torch.std_mean(residuals, 0, correction=0)
    varies = sd > 0
    z = ((residuals - mean) / sd).where(varies, 0.0)
    distance = _quantile_gaps(z.T.contiguous().sort().values).square().mean(1).sqrt()
    misplacement, pull = torch.zeros_like(distance), 0.0
    if observed_residual is not None:
        observed = ((observed_residual - mean) / sd).where(varies, 0.0)
        misplacement, pull = _misplacement(z, observed).where(varies, 0.0), _pull(z, observed)
    return Normality(rows, z.pow(3).mean(0), z.pow(4).mean(0) - 3, distance, misplacement, pull)


def far_from_gaussian(normality: Normality) -> list[int]:
    """The indices of the summaries that are too far from Gaussian, worst first."""
    # For Gaussian rows, `rows * distance ** 2` is about 2, with an exponential tail.
    chance = (7 + 1.5 * math.log(len(normality.distance))) / normality.rows
    squared = normality.distance.square()
    at_fault = squared > LARGEST_DISTANCE**2 + chance
    at_fault |= (normality.misplacement > _LARGEST_MISPLACEMENT) & (squared > chance)
    return [index for index in squared.argsort(descending=True).tolist() if at_fault[index]]


def normality_sentence(normality: Normality, labels: Sequence[str]) -> str | None:
    at_fault = far_from_gaussian(normality)
    if not at_fault and normality.pull > _LARGEST_PULL:
        return (
            "The Gaussian likelihood may mislead, since the summaries are jointly far from Gaussian where "
            f"the observed ones lie, which can move the posterior by {normality.pull:.1f} sd: {_ADVICE}"
        )
    if not at_fault:
        return None
    worst = at_fault[0]
    return (
        f"The Gaussian likelihood may mislead, since {listing(list(labels), at_fault, 5)} "
        f"{'is' if len(at_fault) == 1 else 'are'} far from Gaussian (at worst, skewness "
        f"{float(normality.skewness[worst]):.1f} and excess kurtosis "
        f"{float(normality.excess_kurtosis[worst]):.1f}): {_ADVICE}"
    )


def normality_warning(
    residuals: Tensor | None, observed_residual: Tensor | None, labels: Sequence[str]
) -> str | None:
    """The warning, if any, of the normality check that every fit runs. Too few residuals give None."""
    if residuals is None or int(residuals.isfinite().all(1).sum()) < FEWEST_ROWS:
        return None
    return normality_sentence(measure_normality(residuals, observed_residual), labels)


def normal_quantiles(count: int) -> Tensor:
    """Blom's approximation to the means of the order statistics of `count` standard normals."""
    return ndtri((torch.arange(count, dtype=torch.float64) + 0.625) / (count + 0.25))


def _quantile_gaps(ordered: Tensor) -> Tensor:
    """The gaps between `[d, n]` sorted, standardised values and the normal quantiles.

    Tied values are compared with the mean of their quantiles, since discreteness alone does no harm.
    """
    sums = torch.nn.functional.pad(normal_quantiles(ordered.shape[1]).to(ordered).cumsum(0), (1, 0))
    first, last = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    return ordered - (sums[last] - sums[first]) / (last - first)


def _misplacement(z: Tensor, observed: Tensor) -> Tensor:
    """`Normality.misplacement`. A mild skew matters if the observation lies in the tail that it distorts."""
    rows = len(z)
    level = ((z < observed).sum(0) + (z <= observed).sum(0)).to(z) / (2 * rows)
    score = ndtri(level)
    error = (2 * math.pi * level * (1 - level) / rows).sqrt() * (score.square() / 2).exp()
    gap = ((score - observed).abs() - 3 * error).clamp_min(0)
    return gap.where((level > 0) & (level < 1), 0.0)


def _pull(z: Tensor, observed: Tensor) -> float:
    """`Normality.pull`, from the first Edgeworth correction to the Gaussian score at the observation."""
    rows = len(z)
    if rows < 20 * z.shape[1]:
        return 0.0
    variances, axes = torch.linalg.eigh(z.T @ z / rows)
    whitening = (axes / variances.sqrt())[:, variances > 1e-10]
    z, observed, dim = z @ whitening, observed @ whitening, whitening.shape[1]
    distance = observed.square().sum()
    # The expansion fails far from the mean, and there the fault is the model's misfit.
    if not distance < dim + 6 * math.sqrt(2 * dim):
        return 0.0
    along, excess = z @ observed, (z @ observed).square() - z.square().sum(1)
    # Hermite polynomials have the same mean over whitened rows as plain third powers, and much less noise.
    terms = z * ((excess - distance + dim + 2) / 2)[:, None] - along[:, None] * observed
    noise = terms.T.cov().reshape(dim, dim) / rows
    squared = float(terms.mean(0).square().sum() - noise.trace())
    return math.sqrt(squared / dim) if squared > 10 * float(noise.norm()) else 0.0
