"""Natural-gradient descent with a bound on how far one step moves the distribution."""

import math

import torch
from torch import Tensor

from torchvbsl.devices import scalar
from torchvbsl.optim.correlation_noise import damp_correlations
from torchvbsl.optim.family_optimizer import Families, FamilyOptimizer
from torchvbsl.optim.guarded import Group, Step, check_number
from torchvbsl.optim.search import RELATIVE_TOLERANCE, SMALLEST_STEP, largest_within

_ROUNDS = 12
"""How many rounds of the search run before the host reads its result. Nearly every step needs fewer."""


class TrustRegion(FamilyOptimizer):
    """`λ ← λ - ρ F⁻¹ g`, with the largest `ρ ≤ lr` whose result is valid and has `KL(new || old) ≤ max_kl`.

    The KL is exact for the Gaussian families, and `ρ` is found to 0.1%. Both settings live in
    `param_groups` and may change between steps. Each family has its own bound.

    Args:
        q: A family, an iterable of families, or a module that contains some.
        max_kl: The bound on one step, in nats.
        lr: The largest step size.
        maximize: Climb the objective instead.
    """

    def __init__(self, q: Families, max_kl: float = 1.0, lr: float = 1.0, *, maximize: bool = False) -> None:
        super().__init__(q, {"lr": lr, "max_kl": max_kl, "maximize": maximize})

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_number("max_kl", group["max_kl"])

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> Step:
        group, family = self.param_groups[index], self.families[index]
        owner = group["params"][0]
        if group["lr"] == 0:
            yield []
            return 0.0
        direction, noise = damp_correlations(
            family, self._direction(index, gradients), self.state.get(owner, {})
        )
        search = largest_within(
            family.step_kl(direction),
            float(group["max_kl"]),
            float(group["lr"]),
            lambda: scalar(torch.linalg.vector_norm(family.fisher_coordinates(direction))),
        )
        size, values, _ = yield from self._searched(index, direction, search, _ROUNDS)
        if noise:
            self.state[owner] = noise
        if size > 0 and values is None:
            # An approximate KL knows nothing of the family's edge, and no KL knows of rounding. The edge
            # itself is a degenerate member, so stop halfway there.
            size = self._edge(index, direction, size) / 2
            values = self._valid_values(index, direction, size)
        if size == 0 or values is None:
            return None
        self._assign(index, values)
        return size

    def _edge(self, index: int, direction: list[Tensor], invalid: float) -> float:
        """The largest valid size below `invalid`, or 0, by bisection on the host."""
        low, high, edge = SMALLEST_STEP, invalid, 0.0
        while high > low * (1 + RELATIVE_TOLERANCE):
            middle = math.sqrt(low * high)
            if self._valid_values(index, direction, middle) is None:
                high = middle
            else:
                low = edge = middle
        return edge
