"""The natural-gradient step for a network's weights.

On minibatches nearly all of a gradient is noise from the first step on, and progress is a slow drift. The
signal-to-noise rate then falls like `1/t`, long before the network has learnt. So this rate falls like
`1/√t`, and each weight's gradient is averaged, and clipped by its own recent noise.
"""

from collections.abc import Generator
from typing import Any

import torch
from torch import Tensor

from torchvbsl.devices import Scalar, all_finite
from torchvbsl.families.bayesian import NetworkWeights

_FIRST_RATE = 0.15
_STEPS_AT_FULL_RATE = 500
_MOMENTUM, _POWER_MEMORY = 10, 100
_LARGEST_GAIN = 4
_SCALE_SHARE = 0.2
"""The rate of the sds, as a share of that of the means."""


def network_step(
    q: NetworkWeights, gradients: list[Tensor | None], state: dict[str, Any], lr: float
) -> Generator[list[Scalar], list[float], tuple[float, dict[str, Any]] | None]:
    """A `Step` that moves `q` in its own dtype. Returns the rate and the next state, or None to reject."""
    by_loc, by_inverse = (torch.zeros_like(q.loc) if part is None else part for part in gradients)
    step, shift, stretch = state.get("step", 0) + 1, by_loc / q.inverse_scale, by_inverse * q.inverse_scale
    mean = torch.lerp(state.get("mean", shift), shift, 1 / min(step, _MOMENTUM))
    squares = shift.square()
    power = torch.lerp(state.get("squares", squares), squares, 1 / min(step, _POWER_MEMORY))
    # A gradient that keeps its sign is clipped less, so that a weight far from its optimum gets there.
    clip = (
        torch.addcmul(power, mean, mean, value=-1).clamp_min_(power / _LARGEST_GAIN**2).clamp_min_(1).rsqrt_()
    )
    rate = lr * _FIRST_RATE / (1 + step / _STEPS_AT_FULL_RATE) ** 0.5
    (finite,) = yield [all_finite([power])]
    if not finite:
        return None
    q.loc.addcdiv_(mean * clip, q.inverse_scale, value=-rate)
    # The clamp matters when the means are frozen, and so `power` says nothing of the noise.
    growth = (stretch * power.clamp_min(1).rsqrt_()).clamp_(-10, 10).mul_(-_SCALE_SHARE * rate).exp_()
    q.inverse_scale.mul_(growth).clamp_min_(q.least_inverse)
    return rate, {"step": step, "mean": mean, "squares": power}
