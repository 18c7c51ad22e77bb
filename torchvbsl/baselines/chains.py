"""A batch of pseudo-marginal chains on a tempered posterior."""

import math
from types import MappingProxyType

import torch
from torch import Tensor

from torchvbsl.baselines.proposal import Proposal
from torchvbsl.baselines.student import Student
from torchvbsl.likelihoods import Likelihood
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.storage.stateful import Stateful

_NOISE_PAIRS = 16


class Chains(Stateful):
    """Chains whose target is `start * (prior * likelihood / start) ** beta`.

    The target is the starting distribution at `beta = 0`, and the posterior at `beta = 1`.
    """

    saved = ("likelihood", "proposal", "points", "gains", "beta", "noise", "acceptance")
    stored_as = MappingProxyType({"beta": "power"})

    def __init__(self, problem: Problem, likelihood: Likelihood, run: Run) -> None:
        self.prior, self.likelihood, self.run = problem.prior, likelihood, run
        self.start = Student(*problem.start)
        self.proposal = Proposal(problem.start)
        self.points = problem.start.loc[None][:0]
        self.gains = self.points[:, 0]
        """Each chain's estimate of `log(prior * likelihood / start)`, which it keeps until it moves."""
        self.beta = 0.0
        self.noise = 0.0
        """The variance of the log-likelihood estimates, as last measured."""
        self.acceptance = 0.0

    def place(self, points: Tensor) -> None:
        self.points, self.gains = points, self._gains(points)

    def select(self, rows: Tensor) -> None:
        self.points, self.gains = self.points[rows], self.gains[rows]

    def sweep(self, adapt: bool) -> None:
        """Takes one Metropolis-Hastings step in every chain. With `adapt`, it also tunes the proposal."""
        generator = self.run.generator()
        move = self.proposal(self.points, generator)
        gains = self._gains(move.points)
        log_ratio = self.start.log_prob(move.points) - self.start.log_prob(self.points) + move.log_ratio
        chance = (log_ratio + self.beta * (gains - self.gains)).clamp_max(0).exp().nan_to_num(0.0)
        uniform = torch.rand(len(chance), dtype=torch.float64, generator=generator, device="cpu")
        accept = uniform.to(chance.device) < chance
        self.points = move.points.where(accept[:, None], self.points)
        self.gains = gains.where(accept, self.gains)
        self.acceptance = float(accept.double().mean())
        if adapt:
            self.proposal.tune(move.kind, chance, self.beta**2 * self.noise)

    def resize(self, old: int, new: int) -> None:
        """Changes the simulations at each draw from `old` to `new`, and rescales `noise` to match."""
        self.noise *= old / new
        self.likelihood.resize(new)

    def temper(self) -> None:
        """Raises beta as far as keeps an effective sample size of half the chains, and resamples them."""
        possible = self.gains.isfinite()
        gains = self.gains - self.gains[possible].max()

        def enough(rise: float) -> bool:
            weights = (rise * gains).exp()
            return bool(weights.sum().square() / weights.square().sum() >= possible.sum() / 2)

        rise = 1 - self.beta
        while not enough(rise) and rise > 1e-300:
            rise /= 1.2 if enough(rise / 8) else 8
        weights = (rise * gains).exp()
        self.beta = 1.0 if rise == 1 - self.beta else self.beta + rise
        self.proposal.fit(self.points, weights)
        self.select(systematic_sample(weights, len(weights), self.run.generator()))

    def measure_noise(self) -> None:
        """Measures `noise` from fresh pairs of estimates, since those that chains keep are biased upwards."""
        count = min(_NOISE_PAIRS, len(self.points) // 2)
        points = self.points[:: len(self.points) // count][:count]
        first, second = self.likelihood(points.repeat(2, 1)).chunk(2)
        gaps = (first - second).abs().nan_to_num(math.inf, math.inf)
        # The mean absolute gap is capped relative to beta, so that one zero estimate cannot dominate.
        self.noise = math.pi / 4 * float(gaps.clamp_max(6 / self.beta).mean()) ** 2

    def _gains(self, points: Tensor) -> Tensor:
        gains = self.prior.log_prob(points) + self.likelihood(points) - self.start.log_prob(points)
        return gains.where(gains.isfinite(), -math.inf)


def systematic_sample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic resampling: `count` indices, each within one of its expected number of copies."""
    offset = float(torch.rand((), dtype=torch.float64, generator=generator, device="cpu"))
    cumulative = weights.cumsum(0)
    levels = (torch.arange(count).to(cumulative) + 1 - offset) / count * cumulative[-1]
    return torch.searchsorted(cumulative, levels.clamp_max(cumulative[-1]))
