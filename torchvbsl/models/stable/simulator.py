"""The α-stable simulator and its quantile summaries in plain torch."""

import math

import torch
from torch import Tensor

from torchvbsl.models.quantiles import quantiles

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
ALPHA_RANGE = (1.1, 2.0)


def standard_stable(
    alpha: Tensor, beta: Tensor, shape: tuple[int, ...], generator: torch.Generator | None = None
) -> Tensor:
    """Stable draws by the Chambers-Mallows-Stuck method, in Nolan's S0 form, with scale 1 and location 0.

    α may be 1 only where β is 0.
    """
    eps = torch.finfo(alpha.dtype).eps
    uniforms = alpha.new_empty(2, *shape).uniform_(generator=generator).clamp_(eps, 1 - eps)
    # The work is done in place, since on a GPU each array may take gigabytes.
    angle, exponential = uniforms[0].sub_(0.5).mul_(math.pi), uniforms[1].log_().neg_()
    shift = beta * torch.tan(math.pi / 2 * alpha)
    turned = (alpha * angle).add_(shift.atan())
    stretch = (1 + shift.square()).sqrt()
    ratio = (angle - turned).cos_().clamp_(min=eps).mul_(stretch)
    cosine = angle.cos_()
    ratio.div_(exponential.mul_(cosine)).pow_(1 / alpha - 1)
    return turned.sin_().mul_(stretch).div_(cosine).mul_(ratio).sub_(shift)


def simulate(theta: Tensor, n: int) -> Tensor:
    """Simulates `[B, n]` values from rows of `alpha, beta, gamma, delta`."""
    alpha, beta, gamma, delta = theta[..., None].unbind(1)
    return standard_stable(alpha, beta, (len(theta), n)).mul_(gamma).add_(delta)


def quantile_statistics(data: Tensor) -> Tensor:
    """The `[B, 4]` statistics of `[B, n]` data: log ν_α, ν_β, the log interquartile range and the median.

    McCulloch (1986) defines `ν_α = (q95 - q05) / (q75 - q25)` and `ν_β = (q95 + q05 - 2 q50) / (q95 - q05)`.
    """
    q05, q25, q50, q75, q95 = quantiles(data, LEVELS).unbind(1)
    inner, outer = q75 - q25, q95 - q05
    return torch.stack([(outer / inner).log(), (q95 + q05 - 2 * q50) / outer, inner.log(), q50], 1)
