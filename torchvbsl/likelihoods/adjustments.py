"""A Gaussian density with a free adjustment to each summary, integrated out (Frazier and Drovandi, 2021).

Both robust likelihoods add an independent heavy-tailed error, set by an adjustment `Γ`, to each standardised
summary. With uncorrelated summaries the integral is a product of one-dimensional integrals. With correlated
ones, expectation propagation combines those integrals, with no sampling noise.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from torchvbsl.likelihoods.gaussian import LOG_2PI
from torchvbsl.likelihoods.shrinkage import split_covariance

_MOST_SWEEPS = 30
_DAMPING = 0.7
_NODES = 24


class Blurred(NamedTuple):
    """The density of a Gaussian plus the error, at a point."""

    log_density: Tensor
    slope: Tensor
    curvature: Tensor
    """`slope` and `curvature` are the first two derivatives of `log_density` in the point."""
    adjustment: Tensor
    """The mean of `Γ`, given the point."""


Blur = Callable[[Tensor, Tensor, float], Blurred]


class Adjusted(NamedTuple):
    """A robust log-likelihood, and what it says about each summary."""

    log_likelihood: Tensor
    adjustment: Tensor
    """`[..., d]`: the posterior mean of each `Γ`."""
    surprise: Tensor
    """`[..., d]`: how far each summary is from what the others imply, in sds, were it not adjusted."""


def shifted_mean(point: Tensor, variance: Tensor, scale: float) -> Blurred:
    """The density of `N(0, variance)` plus an error `Γ`, which is Laplace with this scale."""
    sd = variance.sqrt()
    up, down = (side / sd - sd / scale for side in (point, -point))
    log_up, log_down = log_ndtr(up) - point / scale, log_ndtr(down) + point / scale
    total = torch.logaddexp(log_up, log_down)
    slope = -((log_up - log_down) / 2).tanh() / scale
    at_kink = (-0.5 * (up.square() + LOG_2PI) - point / scale - total).exp() / sd
    curvature = scale**-2 - slope.square() - 2 * at_kink / scale
    log_density = total + variance / (2 * scale**2) - math.log(2 * scale)
    return Blurred(log_density, slope, curvature, point + variance * slope)


def inflated_variance(point: Tensor, variance: Tensor, scale: float) -> Blurred:
    """The density of `N(0, variance)` plus a normal error whose sd `Γ` is exponential with mean `scale`."""
    # The quadrature is in t, where Γ = sd · sinh t, over the range that holds the integrand's mass.
    sd, peak = variance.sqrt(), (scale * point.square()).pow(1 / 3)
    width = 7 * (scale * peak / 3).sqrt()
    low, high = (
        ((end / sd).asinh())[..., None] for end in ((peak - width).clamp_min(0), peak + width + 12 * scale)
    )
    nodes, log_weights = (values.to(point) for values in _gauss_legendre())
    gamma = sd[..., None] * low.lerp(high, nodes).sinh()
    precision = (variance[..., None] + gamma.square()).reciprocal()
    terms = log_weights - gamma / scale - precision * (point.square() / 2)[..., None]
    total = terms.logsumexp(-1, keepdim=True)
    weights = (terms - total).exp()
    mean_precision = (weights * precision).sum(-1)
    spread = (weights * (precision - mean_precision[..., None]).square()).sum(-1)
    return Blurred(
        (total + (high - low).log())[..., 0] - math.log(scale) - LOG_2PI / 2,
        -point * mean_precision,
        point.square() * spread - mean_precision,
        (weights * gamma).sum(-1),
    )


def adjusted_log_density(residual: Tensor, covariance: Tensor, blur: Blur, scale: float) -> Adjusted:
    """The robust log density of `residual`, observed minus mean `[..., d]`, for covariance `[..., d, d]`."""
    sd, correlation = split_covariance(covariance)
    z = residual / sd
    # Each error is replaced by the Gaussian N(offset, extra) that acts the same on the other summaries.
    variance = torch.ones_like(z)
    offset, extra = _matched(blur(z, variance, scale), z, variance)
    for _ in range(_MOST_SWEEPS):
        scale_tril = torch.linalg.cholesky_ex(correlation + extra.diag_embed()).L
        inverse = torch.linalg.solve_triangular(scale_tril, torch.eye(z.shape[-1]).to(z), upper=False)
        whitened = inverse @ (z - offset)[..., None]
        total = inverse.square().sum(-2).reciprocal()
        gap = (inverse.mT @ whitened)[..., 0] * total
        point, variance = offset + gap, (total - extra).clamp_min(1e-10)
        blurred = blur(point, variance, scale)
        new_offset, new_extra = _matched(blurred, point, variance)
        change = (new_offset - offset).abs() / total.sqrt() + (new_extra - extra).abs() / total
        if not (change > 0.02).any():
            break
        # The update is damped in the natural parameters, since `extra` ranges over orders of magnitude.
        weight = _DAMPING * total / (_DAMPING * total + (1 - _DAMPING) * (variance + new_extra))
        offset, extra = offset.lerp(new_offset, weight), extra.lerp(new_extra, weight)
    joint = -0.5 * whitened.square().sum((-2, -1)) - scale_tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    corrections = blurred.log_density + 0.5 * (gap.square() / total + total.log()) - sd.log()
    return Adjusted(joint + corrections.sum(-1), blurred.adjustment, point / variance.sqrt())


def _matched(blurred: Blurred, point: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the Gaussian error that gives the same slope and curvature as `blurred`.

    Where the log density is flat or convex, that error is very wide.
    """
    total = -blurred.curvature.clamp_max(-0.01).reciprocal()
    total = total.maximum(variance + 1e-6)
    return point + total * blurred.slope, total - variance


@cache
def _gauss_legendre() -> tuple[Tensor, Tensor]:
    """Nodes and log weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(np.log(weights / 2))
