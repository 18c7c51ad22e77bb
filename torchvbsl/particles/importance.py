"""Adaptive importance sampling with a Gaussian mixture as the proposal (Cappé and others 2008).

Each step draws from the mixture `q`, and refits it under the tempered weights `(π / q)^β`, until the weights
`π / q` are nearly even. From a good start this takes one or two steps, where SMC takes dozens.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.particles.smc import SMC

_MOST_WHOLE_STEPS, _LEAST_GAIN = 3, 1.3
"""The most steps with a power β above ½, and the factor by which β must grow in each step below that."""
_KEPT_SHARE, _ENOUGH_SHARE = 0.2, 0.45
"""The effective sample size, as a share of the draws, that tempering keeps and at which adapting stops."""
_MOST_COMPONENTS, _WORTHWHILE = 12, 0.03
_MOST_DRAWS = 4096


class Weighted(NamedTuple):
    """An importance sample: `[n, p]` points and their `[n]` unnormalised log weights."""

    points: Tensor
    log_weights: Tensor

    @property
    def size(self) -> float:
        """The effective sample size."""
        return (
            float(1 / self.log_weights.softmax(0).square().sum())
            if self.log_weights.isfinite().any()
            else 0.0
        )

    @property
    def variance(self) -> float:
        """The squared error of a mean, in sds. Quasi-random points make it small if the weights are even."""
        return 1 / max(self.size, 1) - 0.75 / len(self.points)

    def resampled(self, copies: float = 2.0) -> Tensor:
        """Equally weighted draws in no order, about `copies` times the effective number of them."""
        count = int(min(max(copies * self.size, 4 * self.points.shape[1] + 8), _MOST_DRAWS))
        levels = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu").to(
            self.points
        )
        picks = torch.searchsorted(self.log_weights.softmax(0).cumsum(0), (levels + 0.5) / count)
        return self.points[picks.clamp_max(len(self.points) - 1)]

    def mixture(self) -> Mixture:
        """A Gaussian mixture that covers the draws, with room for their tails."""
        fitted = fit_mixture(self.resampled(1.0), _MOST_COMPONENTS, _WORTHWHILE, lambda: None)
        wide = fitted.widened(1 + 1.2 / math.sqrt(self.points.shape[1]), 0.5)
        both = fitted.beside(wide)
        return Mixture(
            torch.cat([fitted.log_weights + math.log(0.7), wide.log_weights + math.log(0.3)]),
            both.locs,
            both.scale_trils,
        )


def weighed(log_density: Callable[[Tensor], Tensor], points: Tensor, log_proposal: Tensor) -> Weighted:
    """The `points` with their importance weights for `log_density`. An undefined weight is zero."""
    return Weighted(points, (log_density(points) - log_proposal).nan_to_num(-math.inf, -math.inf, -math.inf))


def adapted(
    log_density: Callable[[Tensor], Tensor], first: Weighted, count: int, generator: torch.Generator
) -> Weighted:
    """`count` draws with nearly even weights, adapted from `first`. SMC takes over if the mixtures stall."""
    now, best, least, whole_steps = first, first, 4 * first.points.shape[1] + 8, 0
    power = 0.0
    while best.size < _ENOUGH_SHARE * count and whole_steps < _MOST_WHOLE_STEPS:
        before, power = power, _power(now.log_weights)
        whole_steps += power > 0.5
        if now.log_weights.isfinite().sum() < least or power <= min(0.5, _LEAST_GAIN * before):
            break
        q = Weighted(now.points, power * now.log_weights).mixture()
        points = q.sample(count, generator)
        now = weighed(log_density, points, q.log_prob(points))
        best = now if now.size >= best.size else best
    if best.size >= _KEPT_SHARE * count or not first.size:
        return best
    start = Weighted(first.points, 0 * first.points[:, 0]).mixture()
    sampler = SMC(lambda points: torch.stack([start.log_prob(points), log_density(points)], 1), generator)
    particles = sampler.start(start.sample(count, generator))
    if particles.terms[:, 1].isfinite().sum() < least:
        return best
    particles, progress = sampler.temper(particles, (1, 0), (0, 1))
    return Weighted(particles.unconstrained, 0 * particles.terms[:, 0]) if progress == 1 else best


def _power(log_weights: Tensor) -> float:
    """About the highest power of the weights that keeps `_KEPT_SHARE` of the sample effective."""
    finite = log_weights[log_weights.isfinite()]
    powers = 0.8 ** torch.arange(160, device=finite.device).to(finite)
    sizes = 1 / (powers[:, None] * finite).softmax(1).square().sum(1)
    return float((powers * (sizes >= _KEPT_SHARE * len(finite))).max())
