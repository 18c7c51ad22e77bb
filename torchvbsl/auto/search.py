"""The search by SMC for an emulator's posterior, and for the proposal of the next batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchvbsl.auto.sampling import POSTERIOR, Sampled, log_likelihood
from torchvbsl.emulators import Emulator, Rows
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.particles.smc import SMC, Particles
from torchvbsl.priors.prior import Prior

_SOURCE = (1.0, 0.0, 0.0)
"""The starting density as an SMC target: the powers of that density, the prior and the likelihood."""
_PARTICLES_A_PARAMETER, _MOST_PARTICLES = 64, 2**16
_MOST_COMPONENTS = 16
_WORTHWHILE = 0.06
_MARGIN = 1.15
_SURE_STRIDE = 3
"""The factor on a local search's KL limit if the rows confirm its emulator's structure."""

Density = Callable[[Tensor], Tensor]


class Search(ABC):
    """One round's search for the posterior of one emulator."""

    def __init__(self, emulator: Emulator, rows: Rows, prior: Prior, tolerance: float) -> None:
        """A small `tolerance` takes more particles, whose own noise would otherwise exceed it."""
        self._count = max(
            emulator.particles, _PARTICLES_A_PARAMETER * prior.dim, int(min(tolerance**-2, _MOST_PARTICLES))
        )
        self.emulator, self._prior, self._poll, self._generator = emulator, prior, rows.poll, rows.generator()
        self._likelihood = partial(log_likelihood, emulator, poll=rows.poll)

    @staticmethod
    def of(emulator: Emulator, rows: Rows, prior: Prior, tolerance: float) -> "Search":
        return (LocalSearch if emulator.local else GlobalSearch)(emulator, rows, prior, tolerance)

    @abstractmethod
    def run(self, start: Mixture, previous: Mixture, widening: float) -> Sampled:
        """Runs the search. `start` is where the fit began, and `previous` is the last round's posterior."""

    def _sampler(self, source: Density, likelihood: Density) -> SMC:
        def terms(unconstrained: Tensor) -> Tensor:
            return torch.stack([f(unconstrained) for f in (source, self._prior.log_prob, likelihood)], 1)

        return SMC(terms, self._generator)

    def _draws(self, source: Mixture) -> Tensor:
        return source.sample(self._count, self._generator)

    def _mixture(self, particles: Particles) -> Mixture:
        return fit_mixture(particles.unconstrained, _MOST_COMPONENTS, _WORTHWHILE, self._poll)


class LocalSearch(Search):
    """Tempers from the previous posterior, by a KL divergence so small that it stays among the rows."""

    def run(self, start: Mixture, previous: Mixture, widening: float) -> Sampled:
        sampler, max_kl = self._sampler(previous.log_prob, self._likelihood), 1.2 + self._prior.dim / 4
        max_kl *= _SURE_STRIDE if self.emulator.exhaustive else 1
        particles, progress = sampler.temper(sampler.start(self._draws(previous)), _SOURCE, POSTERIOR, max_kl)
        posterior = self._mixture(particles)
        if progress < 1 and not start.covers(posterior.mean[None]):
            # Beyond the start there are no rows ahead. That edge squeezes the particles until they stall.
            posterior = posterior.stretched(posterior.mean - previous.mean)
        return Sampled(
            self.emulator, sampler, particles, progress, posterior, posterior.widened(widening, 0.5)
        )


class GlobalSearch(Search):
    """Searches the whole starting distribution again, so that a mode lost in an earlier round can return.

    The next batch is drawn from the posteriors with the likelihood at the emulator's two `powers`. A power
    below 1 keeps the tails and the light modes, which fresh rows must confirm or refute. The search stops
    early once the emulator's own error, and not the data, would decide where the particles go.
    """

    def run(self, start: Mixture, previous: Mixture, widening: float) -> Sampled:
        emulator, source = self.emulator, start.beside(previous.widened(widening))
        lowest, *others = sorted({*emulator.powers, 1.0})
        rough = partial(log_likelihood, emulator, poll=self._poll, rough=True)
        sampler, target = self._sampler(source.log_prob, rough), (0.0, 1.0, lowest)

        def halts(unconstrained: Tensor, share: float) -> bool:
            return share * lowest * emulator.uncertainty(unconstrained) > 1 + self._prior.dim / 8

        particles, progress = sampler.temper(
            sampler.start(self._draws(source)), _SOURCE, target, polish=not others, halts=halts
        )
        if progress < 1:
            posterior = self._mixture(particles)
            return Sampled(
                emulator, sampler, particles, progress * lowest, posterior, posterior.widened(_MARGIN)
            )
        if emulator.is_dear:
            sampler = self._sampler(rough, self._likelihood)
            particles, _ = sampler.temper(
                sampler.start(particles.unconstrained), (lowest, 1.0, 0.0), target, polish=False
            )
        stops = {lowest: self._mixture(particles)}
        for power in others:
            previous_target, target = target, (0.0, 1.0, power)
            particles, progress = sampler.temper(particles, previous_target, target, polish=power == 1)
            stops[power] = self._mixture(particles)
        wide, narrow = (stops[power] for power in emulator.powers)
        return Sampled(
            emulator, sampler, particles, progress, stops[1.0], wide.beside(narrow).widened(_MARGIN)
        )
