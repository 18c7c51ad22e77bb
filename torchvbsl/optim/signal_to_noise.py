"""The running averages behind the adaptive rate of Ranganath, Wang, Blei and Xing (2013).

They are the `n̄`, `c̄` and `α` of Ong, Nott, Tran, Sisson and Drovandi (2018), section 4.2, here `mean`,
`power` and `weight`. Between steps `power` is a float: torch would load a tensor in the parameters' dtype.
"""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchvbsl.devices import Scalar, at_most, divide, scalar, where

Averages = dict[str, Any]

# At a weight of 1 the averages hold a single gradient, so the rate is 1, which keeps the weight at 1.
MAX_WEIGHT = 0.9


def squared_norm(vector: Tensor) -> Scalar:
    length = scalar(torch.linalg.vector_norm(vector, dtype=torch.promote_types(vector.dtype, torch.float64)))
    return length * length


def observe(averages: Averages, gradient: Tensor, warmup: int, dtype: torch.dtype) -> Averages:
    """New averages of the gradient (`mean`, kept in `dtype`) and of its squared norm (`power`, a `Scalar`).

    The first `warmup` gradients count equally; later ones get the weight that `reweighted` left.
    """
    step = averages.get("step", 0) + 1
    power = squared_norm(gradient)
    if step == 1:
        return {"step": 1, "mean": gradient.to(dtype, copy=True), "power": power, "weight": MAX_WEIGHT}
    weight = 1 / step if step <= warmup else averages["weight"]
    mean = torch.lerp(averages["mean"].to(gradient.dtype), gradient, weight).to(dtype)
    power = (1 - weight) * averages["power"] + weight * power
    return {**averages, "step": step, "mean": mean, "power": power, "weight": weight}


def signal_fraction(signal: Scalar, power: Scalar) -> Scalar:
    """The rate `ρ = |n̄|² / c̄`, from 0 to 1: the squared mean gradient over the mean squared gradient."""
    return where(power > 0, at_most(divide(signal, power), 1.0), 0.0)


def reweighted(averages: Averages, rate: float, max_weight: float = MAX_WEIGHT) -> Averages:
    """The averages with the next weight, `1 / α ← (1 - ρ) / α + 1`: a long step makes old gradients stale."""
    return {**averages, "weight": min(max_weight, 1 / ((1 - rate) / averages["weight"] + 1))}


def check_warmup(warmup: Any) -> None:
    if isinstance(warmup, bool) or not isinstance(warmup, Integral) or warmup < 1:
        raise ValueError(f"warmup counts gradients and must be an integer of at least 1, but is {warmup!r}.")
