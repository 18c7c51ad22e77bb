"""The Metropolis-Hastings proposal, which warm-up fits to the chains and then leaves fixed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.baselines.student import Student
from torchvbsl.priors.start import Start
from torchvbsl.storage.stateful import Stateful

INDEPENDENT, WALK, LEAP = range(3)


class Move(NamedTuple):
    """The proposed point of each chain, and the kind of move that gave it."""

    points: Tensor
    log_ratio: Tensor
    """The log ratio of the reverse proposal's density to the forward one's."""
    kind: Tensor


class Proposal(Stateful):
    """A proposal that gives each chain one of three moves at random.

    An independent draw forgets the past at once where the posterior is near a Gaussian. A random walk works
    where it is not. A leap by the difference of two warm-up points crosses between modes.
    """

    saved = ("loc", "scale_tril", "archive", "step", "independent_acceptance")

    def __init__(self, start: Start) -> None:
        self.loc, self.scale_tril = start
        self.archive = self.loc[None]
        self.step = 2.38 / math.sqrt(len(self.loc))
        self.independent_acceptance = 1.0
        """The independent draws' acceptance rate, as a share of what the likelihood's noise allows."""

    @property
    def student(self) -> Student:
        return Student(self.loc, self.scale_tril)

    def __call__(self, points: Tensor, generator: torch.Generator) -> Move:
        count, student = len(points), self.student
        share = min(0.85, max(0.15, 2.5 * self.independent_acceptance))
        choice = torch.rand(count, dtype=torch.float64, generator=generator, device="cpu").to(points.device)
        kind = (choice > share).long() + (choice > share + (1 - share) * 0.7).long()
        independent = student.sample(count, generator)
        walk = self.step * (student.sample(count, generator) - self.loc)
        ends = torch.randint(len(self.archive), (2, count), generator=generator, device="cpu")
        leap = self.archive[ends[0]] - self.archive[ends[1]] + 0.1 * walk
        proposed = torch.stack([independent, points + walk, points + leap])[kind, torch.arange(count)]
        log_ratio = (student.log_prob(points) - student.log_prob(proposed)).where(kind == INDEPENDENT, 0.0)
        return Move(proposed, log_ratio, kind)

    def fit(self, points: Tensor, weights: Tensor) -> None:
        """Refits the Student distribution to weighted points, and keeps the distinct ones for leaps."""
        distinct, inverse = points.unique(dim=0, return_inverse=True)
        merged = points.new_zeros(len(distinct)).index_add_(0, inverse, weights / weights.sum())
        strength = 1 + len(self.loc) / 2
        memory = strength / (strength + 1 / float(merged.square().sum()))
        self.loc, self.scale_tril = self.student.refitted(points, weights, memory)
        self.archive = distinct[merged > 0]

    def tune(self, kind: Tensor, chance: Tensor, noise: float) -> None:
        """Tunes the moves by their `chance` of acceptance. `noise` is the log-likelihood's variance."""
        # Even a step of length zero is accepted no more often than this.
        ceiling = max(0.05, math.erfc(math.sqrt(noise) / 2))
        for which in (INDEPENDENT, WALK):
            chances = chance[kind == which]
            gain, rate = len(chances) / (len(chances) + 16), min(1.0, float(chances.mean()) / ceiling)
            if len(chances) and which == INDEPENDENT:
                self.independent_acceptance += gain * (rate - self.independent_acceptance)
            elif len(chances):
                self.step = min(2.4, max(1e-4, self.step * math.exp(3 * gain * (rate - 0.3))))
