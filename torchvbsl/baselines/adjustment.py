"""Local-linear adjustment of accepted draws (Beaumont, Zhang and Balding, 2002), and a test of it.

Each draw becomes `θᵢ - Bᵀ(sᵢ - s)`, where `B` holds the slopes of a weighted regression of θ on the
summaries, and `s` is the observation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_MEAN_SLACK = 0.1
_SD_SLACK = 0.06
_STANDARD_ERRORS = 2.5


class Regression(NamedTuple):
    """A weighted regression's prediction at the observed summaries, and its residuals."""

    at_observed: Tensor
    residuals: Tensor
    error: Tensor
    """The standard error of `at_observed`."""
    variance: Tensor
    """The variance of the residuals, allowing for the coefficients fitted."""


def epanechnikov(distances: Tensor) -> Tensor:
    """Weights that fall to zero at the largest distance, or equal ones if they would then all be zero."""
    weights = (1 - (distances / distances.max()).square()).nan_to_num(0.0)
    return weights if weights.sum() > 0 else torch.ones_like(weights)


def effective_count(weights: Tensor) -> float:
    """The effective sample size of these weights, `(Σ w)² / Σ w²`."""
    return float(weights.sum().square() / weights.square().sum())


def regress(targets: Tensor, features: Tensor, weights: Tensor) -> Regression:
    """Weighted least squares of `[n, p]` on `[n, k]`, whose features are zero at the observation."""
    weights = weights / weights.sum()
    centre = weights @ features
    spread = (weights @ (features - centre).square()).sqrt()
    varying = spread > 1e-9 * centre.abs()
    features, centre = ((features - centre) / spread)[:, varying], (centre / spread)[varying]
    solver = (
        torch.linalg.pinv(features.T * weights @ features, rtol=1e-12, hermitian=True) @ features.T * weights
    )
    mean = weights @ targets
    residuals = targets - mean - features @ (solver @ (targets - mean))
    influence = weights - centre @ solver
    leverage = weights + (features * solver.T).sum(1)
    variance = weights @ residuals.square() / (1 - weights @ leverage).clamp_min(1e-3)
    return Regression(influence @ targets, residuals, (influence.square().sum() * variance).sqrt(), variance)


def adjust(unconstrained: Tensor, offsets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each draw as if its summaries had been the observed ones, and each mean's error in sds.

    `offsets` are the summaries less the observed ones. With too few draws to regress, none is moved.
    """
    if effective_count(weights) < 2 * offsets.shape[1] + 4:
        offsets = offsets[:, :0]
    fit = regress(unconstrained, offsets, weights)
    # Least squares leaves the residuals a little too small.
    plain = (weights @ fit.residuals.square() / weights.sum()).clamp_min(1e-300)
    adjusted = fit.at_observed + fit.residuals * (fit.variance / plain).sqrt()
    return adjusted, (fit.error / fit.variance.sqrt()).nan_to_num(1.0)


def adjustment_holds(unconstrained: Tensor, offsets: Tensor, weights: Tensor) -> bool | None:
    """Whether the tolerance is small enough, or None if there are too few draws to tell.

    The adjustment assumes that the mean is linear in the summaries and the spread constant. Quadratics
    for both must then give the same posterior at the observation, up to their own noise.
    """
    dim, count = offsets.shape[1], effective_count(weights)
    if count < 3 * (dim + 1) * (dim + 2) / 2 + 20:
        return None
    rows, columns = torch.tril_indices(dim, dim, device=offsets.device)
    features = torch.cat([offsets, offsets[:, rows] * offsets[:, columns]], 1)
    linear, curved = regress(unconstrained, offsets, weights), regress(unconstrained, features, weights)
    sd = curved.variance.sqrt()
    shift = (curved.at_observed - linear.at_observed).abs()
    shift_noise = (curved.error.square() - linear.error.square()).clamp_min(0).sqrt()
    explained = linear.variance.sqrt() / sd - 1
    sizes = curved.residuals.abs()
    spread = regress(sizes / (weights @ sizes / weights.sum()), features, weights)
    spread_noise = (spread.error.square() - spread.variance / count).clamp_min(0).sqrt()
    return bool(
        (shift <= _MEAN_SLACK * sd + _STANDARD_ERRORS * shift_noise).all()
        and (explained <= _SD_SLACK + _STANDARD_ERRORS * features.shape[1] ** 0.5 / count).all()
        and ((spread.at_observed - 1).abs() <= _SD_SLACK + _STANDARD_ERRORS * spread_noise).all()
    )
