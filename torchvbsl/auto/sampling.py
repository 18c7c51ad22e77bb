"""What a search finds: the posterior so far, and where the next batch should go."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators import Emulator
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.particles.smc import SMC, Particles

POSTERIOR = (0.0, 1.0, 1.0)
"""The target of every search, as the powers of its sampler's three terms."""
_PAIRS_BETWEEN_TICKS = 2**19
"""The time limit is checked after so many evaluations of one factor of the likelihood at one point."""


class Sampled(NamedTuple):
    emulator: Emulator
    sampler: SMC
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
    def lacks_fit(self) -> bool:
        """Whether a regression may fall short: by its rows, or if it is local by the posterior's shape."""
        if self.emulator.designs:
            return self.emulator.lacks_fit
        return self.emulator.local and (len(self.posterior.locs) > 1 or self.emulator.lacks_fit)

    def more_draws(self, count: int) -> Tensor:
        if not self.arrived or count <= len(self.draws):
            return self.draws
        copies = self.sampler.resample(self.particles, torch.ones_like(self.draws[:, 0]), count)
        return self.sampler.move(copies, self.draws.new_tensor(POSTERIOR), 2).unconstrained


def log_likelihood(
    emulator: Emulator, unconstrained: Tensor, poll: Callable[[], None], rough: bool = False
) -> Tensor:
    """`[B, p]` to `[B]`. An emulator invents modes where it has no rows, so it is zero there."""
    evaluate, values = emulator.rough_log_likelihood if rough else emulator.log_likelihood, []
    for part in unconstrained.split(
        len(unconstrained) if rough else max(1, _PAIRS_BETWEEN_TICKS // emulator.factors)
    ):
        poll()
        values.append(evaluate(part))
    return torch.cat(values).where(emulator.in_training_range(unconstrained), -math.inf)
