"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

The largest `min(n / 5, 3 √n)` of `n` weights are fitted by a generalised Pareto distribution, in which the
excess over the threshold has `P(X > x) = (1 + k x / σ)^(-1/k)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

FEWEST_WEIGHTS = 25


class SmoothedWeights(NamedTuple):
    """Importance weights after smoothing, and the shape of their tail."""

    weights: Tensor
    """`[n]` weights that sum to 1."""
    k: float
    """The shape of the weights' tail. Above 0.7, averages under them are unreliable."""


def pareto_k(log_weights: Tensor) -> float:
    """The tail shape of `[n]` importance weights. Minus infinity if the largest weights are all equal."""
    return pareto_smooth(log_weights).k


def pareto_smooth(log_weights: Tensor) -> SmoothedWeights:
    """Replaces the largest weights by the quantiles of a generalised Pareto distribution fitted to them."""
    if log_weights.ndim != 1 or len(log_weights) < FEWEST_WEIGHTS:
        raise ValueError(
            f"log_weights must be a vector of at least {FEWEST_WEIGHTS} numbers, "
            f"not of shape {tuple(log_weights.shape)}."
        )
    if not log_weights.max().isfinite():
        raise ValueError("log_weights must hold a finite number, and neither NaN nor plus infinity.")
    count = len(log_weights)
    weights = (log_weights.detach().double() - log_weights.max()).exp()
    largest, places = weights.topk(math.ceil(min(count / 5, 3 * math.sqrt(count))) + 1)
    above = largest > largest[-1] + 1e-12 * largest
    excess, places = (largest[above] - largest[-1]).flip(0), places[above].flip(0)
    if len(excess) < 5 or excess[len(excess) // 4] < 1e-200:
        # There is too little to fit: the tail is flat, or so steep that the rest underflows beside it.
        return SmoothedWeights(weights / weights.sum(), -math.inf if largest[-1] > 0.1 else math.inf)
    k, scale = _fit_tail(excess)
    levels = (torch.arange(len(excess)).to(excess) + 0.5) / len(excess)
    quantiles = scale * (-k * (-levels).log1p()).expm1() / k
    weights[places] = (largest[-1] + quantiles).clamp_max(1.0)
    return SmoothedWeights(weights / weights.sum(), k)


def _fit_tail(excess: Tensor) -> tuple[float, float]:
    """The generalised Pareto shape and scale of ascending excesses, by Zhang and Stephens (2009)."""
    count = len(excess)
    points = 30 + math.isqrt(count)
    ladder = 1 - (points / (torch.arange(points).to(excess) + 0.5)).sqrt()
    rates = 1 / excess[-1] + ladder / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    profile = count * ((-rates / shapes).log() - shapes - 1)
    rate = profile.nan_to_num(-math.inf).softmax(0) @ rates
    shape = float((-rate * excess).log1p().mean())
    # A prior worth ten weights, centred on a shape of 0.5, steadies the estimate from a short tail.
    return (count * shape + 5) / (count + 10), -shape / float(rate)
