"""Signs that `[n, d]` standardised residuals hold information that independent readings would not."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.independence import add_up_unduly, are_dependent, is_beyond

_TOLERANCE = 0.12
"""Roughly the nats in each data set that may go unexplained."""
_PAIRED_ROWS = 300


def are_not_independent(residuals: Tensor, directions: Tensor, lags: set[int], has_scale: bool) -> bool:
    """Whether the residuals, or their squares if the noise `has_scale`, are correlated between readings.

    Noise that is shared along the `[r, d]` `directions` would pass for a change of θ.
    """
    squares, some = residuals.square().clamp_max(40) - 1, residuals[-_PAIRED_ROWS:].clamp(-5, 5)
    # The squared products of two rows add up every squared correlation between readings.
    excess = (some @ some.T).square().triu(1).sum() / (some.square() @ some.square().T).triu(1).sum() - 1
    return (
        is_beyond(excess, _TOLERANCE / 2, 2 / len(some))
        or any(add_up_unduly(residuals * along, _TOLERANCE, True) for along in (1.0, *directions))
        or are_dependent(residuals, lags, _TOLERANCE)
        or (has_scale and (add_up_unduly(squares, _TOLERANCE) or are_dependent(squares, lags, _TOLERANCE)))
    )


def are_not_normal(residuals: Tensor, slopes: Tensor) -> bool:
    """Whether the residuals are skewed or heavy-tailed, or θ moves one reading's variance on its own.

    `slopes` is `[n, p]`: orthonormal linear functions of θ.
    """
    rows, e = len(residuals), residuals.clamp(-5, 5)
    squares = e.square()
    # These are Hermite polynomials, so each has variance 1 and no part in the mean or the variance.
    third, fourth = e * (squares - 3) / math.sqrt(6), (squares * (squares - 6) + 3) / math.sqrt(24)
    each = torch.stack([third.mean(0), fourth.mean(0), *(slopes.T @ (squares - 1) / rows / math.sqrt(2))])
    count = each.numel()
    return is_beyond(each.square().sum() - count / rows, 2 * _TOLERANCE, math.sqrt(3 * count) / rows) or any(
        add_up_unduly(terms, _TOLERANCE) for terms in (third, fourth)
    )
