"""Natural-gradient descent with a bound on how far one step moves the distribution."""

import math
from collections.abc import Callable

from torch import Tensor

from torchvbsl.optim.correlation_noise import tamed
from torchvbsl.optim.family_optimizer import Families, FamilyOptimizer
from torchvbsl.optim.guarded import Group, check_number

RELATIVE_TOLERANCE = 1e-3
SMALLEST_STEP = 1e-150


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

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> float | None:
        group = self.param_groups[index]
        if group["lr"] == 0:
            return 0.0
        family, direction = self.families[index], self._direction(index, gradients)
        direction, noise = tamed(family, direction, self.state.get(group["params"][0], {}))
        if noise:
            self.state[group["params"][0]] = noise
        divergence = family.step_divergence(direction)
        size = largest_step(lambda size: divergence(size) <= group["max_kl"], float(group["lr"]))
        if size is None or self._try_step(index, direction, size):
            return size
        # An approximate KL knows nothing of the family's edge, and no KL knows of rounding. The edge itself
        # is a degenerate member, so stop halfway there.
        edge = largest_step(lambda size: family.is_valid(family.moved(direction, size)), size)
        return edge / 2 if edge is not None and self._try_step(index, direction, edge / 2) else None


def largest_step(allowed: Callable[[float], bool], limit: float) -> float | None:
    """The size up to `limit` at which `allowed` turns false, from below, or `None` if it is never true."""
    if allowed(limit):
        return limit
    high, low, factor = limit, limit / 2, 2.0
    while not allowed(low):
        if low <= SMALLEST_STEP:
            return None
        factor *= factor
        high, low = low, max(low / factor, SMALLEST_STEP)
    while high > low * (1 + RELATIVE_TOLERANCE):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if allowed(middle) else (low, middle)
    return low
