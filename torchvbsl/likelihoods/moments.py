"""Sample moments that survive failed simulations and singular covariances."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.devices import possibly
from torchvbsl.likelihoods.gaussian import sample_moments


class Moments(NamedTuple):
    """Each draw's sample mean `[S, d]` and covariance `[S, d, d]`, over its valid simulations."""

    mean: Tensor
    covariance: Tensor
    successes: Tensor
    """`[S]`, in float64: how many simulations were valid."""


def valid_moments(summaries: Tensor) -> Moments:
    """The moments of each draw's valid rows of `[S, N, d]`. A draw with no valid row gets a mean of zero."""
    if not possibly(~summaries.sum().isfinite()):
        mean, covariance = sample_moments(summaries)
        return Moments(mean, covariance, mean.new_full(mean.shape[:1], summaries.shape[1]))
    valid = summaries.isfinite().all(-1, keepdim=True)
    successes = valid.sum(1).double()
    mean = summaries.where(valid, 0.0).sum(1) / successes.clamp_min(1)
    centred = (summaries - mean[:, None]).where(valid, 0.0)
    return Moments(mean, centred.mT @ centred / (successes[..., None] - 1).clamp_min(1), successes[:, 0])


def pooled_covariance(moments: Moments) -> tuple[Tensor, Tensor]:
    """The within-draw covariance `[d, d]`, pooled over the batch, and whether it has enough rows to use."""
    weights = (moments.successes - 1).clamp_min(0)
    enough = weights.sum() >= moments.mean.shape[1] + 2
    return torch.tensordot(weights / weights.sum(), moments.covariance, 1), enough


def variance_floor(resolution: Tensor) -> Tensor:
    """The variance below which a Gaussian would give one value of a count a probability above 1."""
    return resolution.square() / (2 * math.pi)


def factorize(covariance: Tensor, resolution: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors `[S, d, d]`, and which got a ridge for being singular. Floors variances in place."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    floor = variance_floor(resolution)
    variances.clamp_(min=floor)
    scale_tril, failed = torch.linalg.cholesky_ex(covariance)
    # Rounding lets the factorisation of many singular matrices succeed, with a pivot near zero.
    pivots = scale_tril.diagonal(dim1=-2, dim2=-1).square()
    singular = (failed != 0) | ~(pivots > 1e-13 * variances + (1e-15 * observed).square()).all(-1)
    if possibly(singular):
        typical = variances.where(variances > 0, math.nan).nanmedian(0).values
        fallback = observed.square().where(observed != 0, 1.0)
        ridge = (0.01 * typical.where(typical.isfinite(), fallback)).maximum(floor)
        ridged = torch.linalg.cholesky_ex(covariance + (ridge + 1e-9 * variances).diag_embed()).L
        scale_tril = ridged.where(singular[:, None, None], scale_tril)
    return scale_tril, singular
