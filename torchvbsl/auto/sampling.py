"""From a fitted emulator to the posterior so far, and to where the next batch should go."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.auto.mixtures import Mixture, fit_mixture
from torchvbsl.auto.smc import Particles, Sampler
from torchvbsl.emulators import Emulator, Rows
from torchvbsl.problem.prior import Prior

# Targets, as powers of the starting mixture, the prior and the likelihood.
_SOURCE, _POSTERIOR = (1.0, 0.0, 0.0), (0.0, 1.0, 1.0)
_MOST_COMPONENTS = 16
_WORTHWHILE = 0.06


class Sampled(NamedTuple):
    emulator: Emulator
    sampler: Sampler
    particles: Particles
    progress: float
    """The share of the way to the posterior that the particles made. They stop where the rows do."""
    posterior: Mixture
    proposal: Mixture

    @property
    def arrived(self) -> bool:
        return self.progress == 1

    @property
    def draws(self) -> Tensor:
        return self.particles.unconstrained

    @property
    def doubtful(self) -> bool:
        """Whether a local emulator may fall short: by its own rows, or by the posterior's shape."""
        return self.emulator.local and (len(self.posterior.locs) > 1 or self.emulator.doubtful)

    def more_draws(self, count: int) -> Tensor:
        if not self.arrived or count <= len(self.draws):
            return self.draws
        copies = self.sampler.resample(self.particles, torch.ones_like(self.draws[:, 0]), count)
        return self.sampler.move(copies, self.draws.new_tensor(_POSTERIOR), 3).unconstrained


def log_likelihood(emulator: Emulator, unconstrained: Tensor) -> Tensor:
    """`[B, p]` to `[B]`. An emulator invents modes where it has no rows, so it is zero there."""
    return emulator.log_likelihood(unconstrained).where(emulator.believed(unconstrained), -math.inf)


def sample_posterior(
    emulator: Emulator, rows: Rows, prior: Prior, start: Mixture, previous: Mixture, widening: float
) -> Sampled:
    """A local emulator goes on from the `previous` posterior. Any other searches the whole `start` again."""
    source = previous if emulator.local else start.beside(previous.widened(widening))
    generator, dim = rows.generator(), prior.dim

    def terms(unconstrained: Tensor) -> Tensor:
        rows.tick()
        return torch.stack(
            [
                source.log_prob(unconstrained),
                prior.log_prob(unconstrained),
                log_likelihood(emulator, unconstrained),
            ],
            1,
        )

    sampler = Sampler(terms, generator)
    particles = sampler.start(source.sample(max(emulator.particles, 64 * dim), generator))
    if emulator.local:
        particles, progress = sampler.temper(particles, _SOURCE, _POSTERIOR, reach=1.2 + dim / 4)
        posterior = fit_mixture(particles.unconstrained, _MOST_COMPONENTS, _WORTHWHILE, rows.tick)
        if progress < 1 and not start.covers(posterior.mean[None]):
            # Beyond the start there are no rows ahead. That edge squeezes the particles until they stall.
            posterior = posterior.stretched(posterior.mean - previous.mean)
        return Sampled(emulator, sampler, particles, progress, posterior, posterior.widened(widening, 0.5))
    # The blunted posterior holds the tails and the light modes, which fresh rows must confirm or refute.
    target, stops, progress = _SOURCE, {}, 0.0
    for power in sorted({*emulator.powers, 1.0}):
        previous_target, target = target, (0.0, 1.0, power)
        particles, progress = sampler.temper(particles, previous_target, target)
        stops[power] = fit_mixture(particles.unconstrained, _MOST_COMPONENTS, _WORTHWHILE, rows.tick)
    wide, narrow = (stops[power] for power in emulator.powers)
    return Sampled(emulator, sampler, particles, progress, stops[1.0], wide.beside(narrow).widened(1.15))
