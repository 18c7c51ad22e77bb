"""Estimates of a Gaussian log density from a sample: pure functions, batched over leading axes.

Equation numbers are those of Ong, Nott, Tran, Sisson and Drovandi (2018). `Δ` is the observation's squared
Mahalanobis distance under the sample mean and the sample covariance `Σ̂`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
_NUMBERS_A_BLOCK = 2**17
_NARROWEST_STRIP, _MOST_STRIPS = 48, 4


class GaussianFit(NamedTuple):
    """The statistics of a sample and an observation on which the estimates depend."""

    size: Tensor
    log_det: Tensor
    """The log determinant of the sample covariance."""
    distance: Tensor
    """The observation's squared Mahalanobis distance from the sample mean."""
    dim: int


def unbiased_log_likelihood(summaries: Tensor, observed: Tensor) -> Tensor:
    """Ripley's unbiased log density: `[..., N, d]` and `[d]` to `[...]`. Needs `N > d + 2`."""
    return unbiased(fit_gaussian(summaries, observed, spare=3))


def plug_in_log_likelihood(summaries: Tensor, observed: Tensor) -> Tensor:
    """The log density at the sample moments: `[..., N, d]` and `[d]` to `[...]`. Needs `N > d`."""
    return plug_in(fit_gaussian(summaries, observed, spare=1))


def plug_in(fit: GaussianFit) -> Tensor:
    """The log of the plug-in density, equation (1): `-(d log 2π + log det Σ̂ + Δ) / 2`."""
    return -0.5 * (fit.dim * LOG_2PI + fit.log_det + fit.distance)


def unbiased(fit: GaussianFit) -> Tensor:
    """The unbiased estimate of the log density, equation (10): `plug_in` with its two biases removed."""
    size, dim = fit.size, fit.dim
    orders = torch.arange(1, dim + 1, dtype=size.dtype, device=size.device)
    log_det = fit.log_det + dim * ((size - 1) / 2).log() - ((size[..., None] - orders) / 2).digamma().sum(-1)
    distance = (size - dim - 2) / (size - 1) * fit.distance - dim / size
    return -0.5 * (dim * LOG_2PI + log_det + distance)


def fit_gaussian(summaries: Tensor, observed: Tensor, spare: int) -> GaussianFit:
    """The `GaussianFit` of `[..., N, d]`, in float64. A covariance that cannot be factorised gives NaN."""
    check_sample(summaries, observed, spare)
    *batch, _, dim = summaries.shape
    samples_a_block = max(1, _NUMBERS_A_BLOCK // max(1, dim * dim))
    if not summaries.is_cpu or observed.ndim > 1 or math.prod(batch) <= samples_a_block:
        return _block_fit(summaries, observed)
    # A block's covariances are factorised while still in the cache, and their memory serves the next block.
    fits = [_block_fit(block, observed) for block in summaries.flatten(end_dim=-3).split(samples_a_block)]
    return fits[0]._replace(
        log_det=torch.cat([fit.log_det for fit in fits]).view(batch),
        distance=torch.cat([fit.distance for fit in fits]).view(batch),
    )


def _block_fit(summaries: Tensor, observed: Tensor) -> GaussianFit:
    mean, covariance = sample_moments(summaries.double())
    scale_tril, failed = torch.linalg.cholesky_ex(covariance)
    fit = gaussian_fit(observed.double() - mean, scale_tril, mean.new_full((), summaries.shape[-2]))
    return fit._replace(log_det=fit.log_det.where(failed == 0, math.nan))


def check_sample(summaries: Tensor, observed: Tensor, spare: int) -> int:
    """Checks the shapes and returns `N`, which must exceed `d` by `spare` or more."""
    if summaries.ndim < 2 or observed.shape[-1:] != summaries.shape[-1:]:
        raise ValueError(
            f"summaries must be [..., N, d] and observed [d], not {tuple(summaries.shape)} "
            f"and {tuple(observed.shape)}."
        )
    size, dim = summaries.shape[-2:]
    if size < dim + spare:
        raise ValueError(f"{dim} summaries need at least N = {dim + spare} simulations, not {size}.")
    return size


def sample_moments(summaries: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `[..., d]` and the covariance `[..., d, d]` of a sample `[..., N, d]`."""
    *batch, size, dim = summaries.shape
    samples_a_block = max(1, _NUMBERS_A_BLOCK // max(1, size * dim))
    if not summaries.is_cpu or math.prod(batch) <= samples_a_block:
        return _block_moments(summaries)
    # Centring a whole large batch would write it out to memory and read it back.
    blocks = summaries.flatten(end_dim=-3).split(samples_a_block)
    means, covariances = zip(*map(_block_moments, blocks), strict=True)
    return torch.cat(means).view(*batch, dim), torch.cat(covariances).view(*batch, dim, dim)


def _block_moments(summaries: Tensor) -> tuple[Tensor, Tensor]:
    mean = summaries.mean(-2)
    return mean, _gram(summaries - mean.unsqueeze(-2)).div_(summaries.shape[-2] - 1)


def _gram(rows: Tensor) -> Tensor:
    """The matrix `rowsᵀ rows`. torch has no symmetric product, so a wide one is done in triangular strips."""
    dim = rows.shape[-1]
    strips = min(dim // _NARROWEST_STRIP, _MOST_STRIPS)
    if strips < 2 or not rows.is_cpu:
        return rows.mT @ rows
    gram = rows.new_empty(*rows.shape[:-2], dim, dim)
    for start, stop in pairwise(dim * index // strips for index in range(strips + 1)):
        strip = rows[..., start:stop].mT @ rows[..., :stop]
        gram[..., start:stop, :stop] = strip
        gram[..., :start, start:stop] = strip[..., :start].mT
    return gram


def gaussian_fit(residual: Tensor, scale_tril: Tensor, size: Tensor) -> GaussianFit:
    """The `GaussianFit` of a residual `[..., d]` under a covariance with Cholesky factor `scale_tril`."""
    whitened = torch.linalg.solve_triangular(scale_tril, residual.unsqueeze(-1), upper=False)
    log_det = 2 * scale_tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return GaussianFit(size, log_det, whitened.square().sum((-2, -1)), residual.shape[-1])
