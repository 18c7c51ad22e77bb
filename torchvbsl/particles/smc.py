"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), which can find several modes.

The particles follow `π_t ∝ source^(1 - t) target^t` from t = 0 to 1. Each step reweights, resamples and moves
them. The Metropolis moves draw from a fitted Gaussian, or use differential evolution (ter Braak 2006).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_KEPT_SHARE = 0.45
"""The effective sample size, as a share of the particles, that one step of tempering keeps."""
_MOST_STEPS = 200


class Particles(NamedTuple):
    """Equally weighted particles, with the log densities at each."""

    unconstrained: Tensor
    """`[n, p]`: the particles' coordinates."""
    terms: Tensor
    """`[n, T]`: the log densities at each particle, of which every log target is a weighted sum."""


class SMC:
    """A sampler whose targets are products of `T` densities, each target given by its `T` powers.

    `terms` maps `[B, p]` points to the `[B, T]` logs of those densities.
    """

    def __init__(self, terms: Callable[[Tensor], Tensor], generator: torch.Generator) -> None:
        self._terms, self._generator = terms, generator

    def start(self, unconstrained: Tensor) -> Particles:
        return Particles(unconstrained, self._terms(unconstrained))

    def temper(
        self,
        particles: Particles,
        source: Sequence[float],
        target: Sequence[float],
        max_kl: float = math.inf,
        polish: bool = True,
        halts: Callable[[Tensor, float], bool] = lambda *_: False,
    ) -> tuple[Particles, float]:
        """Moves the particles from `source` towards `target`, and returns them with the t that they reached.

        They stop at a KL divergence of `max_kl` from `source`, or once `halts(points, t)` is true after a
        step. With `polish`, particles that have arrived are mixed twice as long as on the way.
        """
        first, last = particles.unconstrained.new_tensor(source), particles.unconstrained.new_tensor(target)
        done = log_normaliser = 0.0
        for _ in range(_MOST_STEPS):
            gain = _weighted(particles.terms, last - first)
            if not gain.isfinite().any():
                break
            level = gain[gain.isfinite()].max()
            steps = (1 - done) * 0.7 ** torch.arange(64, device=gain.device).to(gain)
            if done == 0:  # A vague prior can need an arbitrarily small first step.
                steps *= (1e3 / (level - gain[gain.isfinite()].median()).clamp_min(1e-300)).clamp_max(1)
            log_weights = steps[:, None] * (gain - level)
            weights = log_weights.softmax(1)
            increments = log_weights.logsumexp(1) - math.log(len(gain)) + steps * level
            mean_gain = weights @ gain.nan_to_num(neginf=0.0)
            travelled = (done + steps) * mean_gain - log_normaliser - increments
            even = 1 / weights.square().sum(1) >= _KEPT_SHARE * gain.isfinite().sum()
            within = travelled <= max_kl - math.log(float(gain.isfinite().double().mean()))
            index = int(torch.cat([(even & within)[:-1], even.new_ones(1)]).int().argmax())
            done, log_normaliser = done + float(steps[index]), log_normaliser + float(increments[index])
            arrived, stopped = done > 1 - 1e-12, index > 0 and not bool(within[index - 1])
            powers = last if arrived else first.lerp(last, done)
            particles = self.move(
                self.resample(particles, weights[index], len(gain)), powers, 1 + (arrived and polish)
            )
            if arrived or stopped or halts(particles.unconstrained, done):
                return particles, 1.0 if arrived else done
        return particles, done

    def resample(self, particles: Particles, weights: Tensor, count: int) -> Particles:
        """`count` particles by systematic resampling, in random order."""
        offset, order = self._uniform(1, like=weights), self._order(count, weights)
        picks = torch.searchsorted(weights.cumsum(0), (order + offset) / count * weights.sum(), right=True)
        picks = picks.clamp_max(int(weights.nonzero().max()))
        return Particles(particles.unconstrained[picks], particles.terms[picks])

    def move(self, particles: Particles, powers: Tensor, effort: float) -> Particles:
        """Takes Metropolis steps until the particles have forgotten their places, `effort` times over."""
        (unconstrained, terms), (count, dim) = particles, particles.unconstrained.shape
        height, mean = _weighted(terms, powers), unconstrained.mean(0)
        covariance = (unconstrained - mean).T @ (unconstrained - mean) / count
        factor = torch.linalg.cholesky(covariance + (1e-12 * covariance.diagonal() + 1e-30).diag())
        whitener = torch.linalg.inv(factor).T
        mixed, size = 0.0, 1 / math.sqrt(dim)
        for step in range(int(effort * (9 + dim))):
            if step % 3 == 0:  # Independent draws from the particles' Gaussian suffice for one plain mode.
                z = torch.randn(
                    count, dim, generator=self._generator, dtype=unconstrained.dtype, device="cpu"
                ).to(unconstrained)
                new, worth = mean + z @ factor.T, 1.0
                bias = (z.square().sum(1) - ((unconstrained - mean) @ whitener).square().sum(1)) / 2
            else:  # The whole difference of two particles jumps between modes, and a part explores one.
                u = self._uniform(count, like=unconstrained)[:, None]
                gains = torch.where(u < 0.25, 1.0, 1.7 * size * 4 ** (1.2 - 2.4 * u))
                new = unconstrained + gains * (
                    unconstrained[self._order(count, unconstrained)]
                    - unconstrained[self._order(count, unconstrained)]
                )
                worth, bias = min(0.7, 2 / dim), height.new_zeros(())
            new_terms = self._terms(new)
            new_height = _weighted(new_terms, powers)
            taken = self._uniform(count, like=unconstrained).log() < new_height - height + bias
            unconstrained, terms = (
                new.where(taken[:, None], unconstrained),
                new_terms.where(taken[:, None], terms),
            )
            height, rate = new_height.where(taken, height), float(taken.double().mean())
            if step % 3:
                size *= math.exp(2 * (rate - 0.3))
            mixed += worth * -math.log1p(-min(rate, 0.99))
            if mixed > effort:
                break
        return Particles(unconstrained, terms)

    def _uniform(self, count: int, like: Tensor) -> Tensor:
        return torch.rand(count, generator=self._generator, dtype=like.dtype, device="cpu").to(like.device)

    def _order(self, count: int, like: Tensor) -> Tensor:
        return torch.randperm(count, generator=self._generator, device="cpu").to(like.device)


def _weighted(terms: Tensor, powers: Tensor) -> Tensor:
    """The log target at each point. It is minus infinity where any density is zero, whatever its power."""
    total = terms @ powers
    return total.where(total.isfinite(), -math.inf)
