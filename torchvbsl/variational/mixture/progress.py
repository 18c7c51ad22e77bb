"""The progress of one mixture component, by the stopping rule that a lone Gaussian would have."""

import math
from statistics import fmean, stdev
from types import MappingProxyType

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.storage.stateful import Stateful
from torchvbsl.variational.stopping import AveragedSteps

Draws = tuple[Tensor, Tensor]

_KEPT_DRAWS = 4096
_STALL_WINDOW = 15


class Progress(Stateful):
    """One component's stopping rule, its lower bound at each iteration, and its recent draws."""

    saved = ("rule", "bounds", "elbo", "draws")
    stored_as = MappingProxyType({"elbo": "level"})
    elbo = -math.inf
    """The component's lower bound, averaged over the latest of its `bounds`."""
    draws: Draws | None = None
    """Recent draws and their log joint densities."""

    def __init__(self, rule: AveragedSteps) -> None:
        self.rule = rule
        self.bounds: list[float] = []

    def observe(self, part: Family, bound: float, draws: Draws, tolerance: float) -> None:
        self.rule.observe(part, bound, tolerance)
        self.bounds = [*self.bounds, bound]
        self.elbo = fmean(self._recent())
        earlier = self.draws or (draws[0][:0], draws[1][:0])
        kept = min(_KEPT_DRAWS, len(draws[0]) * len(self._recent()))
        theta, log_joint = (torch.cat(pair)[-kept:] for pair in zip(earlier, draws, strict=True))
        self.draws = theta, log_joint

    def elbo_error(self) -> float:
        recent = self._recent()
        return stdev(recent) * math.sqrt(self.rule.overlap / len(recent)) if len(recent) > 4 else math.inf

    @property
    def comparable(self) -> bool:
        return math.isfinite(self.elbo)

    @property
    def converged(self) -> bool:
        """Whether more steps would change little."""
        return self.rule.converged

    @property
    def possible_gain(self) -> float:
        """How many nats `elbo` may yet rise. Until convergence, that is over ten times its latest change."""
        if self.converged:
            return 0.0
        if len(self.bounds) < 2 * _STALL_WINDOW:
            return math.inf
        before, now = (
            fmean(self.bounds[-2 * _STALL_WINDOW : -_STALL_WINDOW]),
            fmean(self.bounds[-_STALL_WINDOW:]),
        )
        return 10 + max(0.0, now - self.elbo) + 10 * abs(now - before)

    def _recent(self) -> list[float]:
        """The last three quarters of the bounds recorded since the component came near its position."""
        near = self.rule.settled_steps
        return self.bounds[-max(1, min(near, len(self.bounds)) * 3 // 4) :]
