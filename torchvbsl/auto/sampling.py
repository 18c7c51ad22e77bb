"""The result of a round's search, and the emulated log-likelihood that the search evaluates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators import Emulator
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.particles.smc import SMC, Particles

POSTERIOR = (0.0, 1.0, 1.0)
"""The posterior as an SMC target: the powers of the starting density, the prior and the likelihood."""
_PAIRS_BETWEEN_TICKS = 2**19
"""The time limit is checked after this many evaluations of one factor of the likelihood at one point."""


class Sampled(NamedTuple):
    """An emulator's particles, a mixture fitted to them, and the proposal for the next batch."""

    emulator: Emulator
    sampler: SMC
    particles: Particles
    progress: float
    """The share of the tempering path that the particles covered. They stop where the rows end."""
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
        """Whether a regression seems inadequate, by its residuals or, if local, the posterior's shape."""
        if self.emulator.designs:
            return self.emulator.lacks_fit
        return self.emulator.local and (len(self.posterior.locs) > 1 or self.emulator.lacks_fit)

    def more_draws(self, count: int) -> Tensor:
        """`count` draws, by copying and moving the particles, if they have arrived and are fewer."""
        if not self.arrived or count <= len(self.draws):
            return self.draws
        copies = self.sampler.resample(self.particles, torch.ones_like(self.draws[:, 0]), count)
        return self.sampler.move(copies, self.draws.new_tensor(POSTERIOR), 2).unconstrained


def log_likelihood(
    emulator: Emulator, unconstrained: Tensor, poll: Callable[[], None], rough: bool = False
) -> Tensor:
    """The emulated log-likelihood, `[B, p]` to `[B]`.

    It is minus infinity far from the rows, where an emulator would invent modes.
    """
    evaluate, values = emulator.rough_log_likelihood if rough else emulator.log_likelihood, []
    for part in unconstrained.split(
        len(unconstrained) if rough else max(1, _PAIRS_BETWEEN_TICKS // emulator.factors)
    ):
        poll()
        values.append(evaluate(part))
    return torch.cat(values).where(emulator.in_training_range(unconstrained), -math.inf)
