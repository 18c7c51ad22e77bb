"""A rate schedule that damps the oscillation of full natural-gradient steps."""

import torch
from torch import Tensor

from torchvbsl.optim.family_optimizer import FamilyOptimizer
from torchvbsl.storage.stateful import Stateful, StatefulList

_SMALLEST_SHARE = 0.1


class Damping(Stateful):
    """Cuts a family's rate when a step undoes much of the one before, and lets it recover otherwise.

    Steps of size 1 can circle the optimum of a posterior that is far from Gaussian, and they follow every
    bit of noise.
    """

    saved = ("dampers",)

    def __init__(self, optimizer: FamilyOptimizer) -> None:
        self.dampers = StatefulList(_Damper(optimizer, index) for index in range(len(optimizer.families)))

    def step(self) -> None:
        for damper in self.dampers:
            damper.step()


class _Damper(Stateful):
    """The schedule of one family. `share` is the current rate as a fraction of the full rate."""

    saved = ("values", "move", "share")

    def __init__(self, optimizer: FamilyOptimizer, index: int) -> None:
        # Only the group's index is kept, since loading the optimizer's state replaces the group.
        self._optimizer, self._index = optimizer, index
        self._q, self._full_rate = optimizer.families[index], optimizer.param_groups[index]["lr"]
        self.values = [parameter.detach().clone() for parameter in self._q.parameters()]
        self.move: list[Tensor] | None = None
        self.share = 1.0

    @torch.no_grad()
    def step(self) -> None:
        group = self._optimizer.param_groups[self._index]
        values = [parameter.clone() for parameter in group["params"]]
        if all(parameter.grad is None for parameter in group["params"]):  # The family took no step.
            self.move, self.share = None, 1.0
        else:
            move = [new - old for new, old in zip(values, self.values, strict=True)]
            undone = self.move is not None and self._undoes(move, self.move)
            self.share = max(_SMALLEST_SHARE, 0.6 * self.share) if undone else min(1.0, 1.25 * self.share)
            self.move = move
        self.values, group["lr"] = values, self.share * self._full_rate

    def _undoes(self, move: list[Tensor], earlier: list[Tensor]) -> bool:
        """Whether `move` points back against the `earlier` move, in the Fisher metric."""
        now, before = self._q.fisher_coordinates(move), self._q.fisher_coordinates(earlier)
        return bool(now @ before < -0.3 * (before @ before).maximum(now.norm() * before.norm()))
