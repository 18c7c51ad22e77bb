"""Gradient descent at the signal-to-noise rate, for any parameters."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchvbsl.families.on_device import all_finite
from torchvbsl.optim.guarded import Group, GuardedOptimizer
from torchvbsl.optim.signal_to_noise import check_warmup, observe, reweighted, signal_fraction


class AdaptiveRate(GuardedOptimizer):
    """`x ← x - lr ρ g`, with `ρ = |mean of g|² / mean of |g|²` over each group's recent gradients.

    `ρ` is near 1 while the gradients agree and falls as noise takes over, so it replaces a schedule.
    It knows nothing of curvature: `lr` must be a rate at which exact gradients would converge.

    Args:
        params: Parameters, or groups of them. Each group has its own `ρ`.
        lr: The step size at `ρ = 1`.
        warmup: How many gradients start the averages before a parameter first moves.
        maximize: Climb the objective instead.
    """

    def __init__(self, params: ParamsT, lr: float = 1.0, *, warmup: int = 5, maximize: bool = False) -> None:
        super().__init__(params, {"lr": lr, "warmup": warmup, "maximize": maximize})

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_warmup(group["warmup"])

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> float | None:
        group = self.param_groups[index]
        present = {
            parameter: gradient.to(torch.promote_types(gradient.dtype, torch.float64))
            for parameter, gradient in zip(group["params"], gradients, strict=True)
            if gradient is not None
        }
        averages = {
            p: observe(self.state.get(p, {}), g, group["warmup"], p.dtype) for p, g in present.items()
        }
        if not math.isfinite(sum(part["power"] for part in averages.values())):
            return None
        ready = [p for p in present if averages[p]["step"] > group["warmup"]]
        rate = signal_fraction([averages[p] for p in ready])
        step_size = float(group["lr"]) * rate
        values = [torch.add(p, present[p], alpha=-step_size).to(p.dtype) for p in ready]
        if not all(all_finite([value]) for value in values):
            return None
        for parameter, value in zip(ready, values, strict=True):
            parameter.copy_(value)
            averages[parameter] = reweighted(averages[parameter], rate)
        self.state.update(averages)
        return step_size
