"""Gradient descent at the signal-to-noise rate, for any parameters."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchvbsl.devices import Scalar, add_scaled, all_finite
from torchvbsl.optim.guarded import Group, GuardedOptimizer, Step
from torchvbsl.optim.signal_to_noise import check_warmup, observe, reweighted, signal_fraction, squared_norm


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

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> Step:
        group = self.param_groups[index]
        present = {
            parameter: gradient.to(torch.promote_types(gradient.dtype, torch.float64))
            for parameter, gradient in zip(group["params"], gradients, strict=True)
            if gradient is not None
        }
        averages = {
            p: observe(self.state.get(p, {}), g, group["warmup"], p.dtype) for p, g in present.items()
        }
        ready = [p for p in present if averages[p]["step"] > group["warmup"]]
        figures, values = [part["power"] for part in averages.values()], []
        if ready:
            signal = _total([squared_norm(averages[p]["mean"]) for p in ready])
            fraction = signal_fraction(signal, _total([averages[p]["power"] for p in ready]))
            size = float(group["lr"]) * fraction
            values = [add_scaled(p, -size, present[p]).to(p.dtype) for p in ready]
            figures += [fraction, all_finite(values)]
        numbers = yield figures
        powers, (rate, valid) = numbers[: len(present)], numbers[len(present) :] or (0.0, True)
        if not (valid and math.isfinite(sum(powers))):
            return None
        for part, power in zip(averages.values(), powers, strict=True):
            part["power"] = power
        for parameter, value in zip(ready, values, strict=True):
            parameter.copy_(value)
            averages[parameter] = reweighted(averages[parameter], rate)
        self.state.update(averages)
        return float(group["lr"]) * rate


def _total(scalars: list[Scalar]) -> Scalar:
    """The sum, though a group may span devices."""
    devices = [value.device for value in scalars if isinstance(value, Tensor)]
    return sum(value.to(devices[0]) if isinstance(value, Tensor) else value for value in scalars)
