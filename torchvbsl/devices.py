"""Arithmetic and branching that do not make the host wait for a GPU.

To "wait" is to synchronise: reading a number from a GPU stops the host until the GPU has caught up. A
`Scalar` is a Python number where reading is free, as on the CPU, and a 0-d tensor elsewhere. Operators and
the functions here take both, so that one piece of code is quick on the CPU and never waits on a GPU.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

Scalar: TypeAlias = float | Tensor
Flag: TypeAlias = bool | Tensor


def scalar(value: Tensor) -> Scalar:
    """A 0-d tensor as a `Scalar`: a Python number on the CPU, and unchanged on a GPU."""
    return value.item() if value.is_cpu else value


def known(flag: Flag) -> bool:
    """Whether a flag is true and free to read.

    Use it to guard a shortcut. The full computation, which a GPU always does, must give the same result.
    """
    return (not isinstance(flag, Tensor) or flag.is_cpu) and bool(flag)


def possibly(flags: Tensor) -> bool:
    """Whether any flag may be set. Always true on a GPU, so guarded code must be harmless if none is."""
    return not flags.is_cpu or bool(flags.any())


def where(flag: Flag, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if not isinstance(flag, Tensor):
        return chosen if flag else otherwise
    if not isinstance(chosen, Tensor):
        chosen = torch.full_like(flag, chosen, dtype=torch.float64)
    return torch.where(flag, chosen, otherwise)


def at_most(value: Scalar, bound: Scalar) -> Scalar:
    """The smaller of `value` and `bound`. A NaN `value` gives `bound`."""
    return where(value < bound, value, bound)


def at_least(value: Scalar, bound: Scalar) -> Scalar:
    """The larger of `value` and `bound`. A NaN `value` gives `bound`."""
    return where(value > bound, value, bound)


def divide(numerator: Scalar, denominator: Scalar) -> Scalar:
    """The quotient. As with tensors, division by zero gives infinity or NaN and does not raise."""
    return numerator * math.inf if known(denominator == 0) else numerator / denominator


def add_scaled(value: Tensor, factor: Scalar, change: Tensor) -> Tensor:
    """`value + factor * change`, in one pass."""
    if isinstance(factor, Tensor):
        return torch.addcmul(value, change, factor.to(value.device))
    return torch.add(value, change, alpha=factor)


def all_finite(tensors: Sequence[Tensor]) -> Tensor:
    """A 0-d bool: whether every entry is finite. It tests sums, which is quicker than a mask."""
    if all(tensor.is_cpu and cmath.isfinite(tensor.sum().item()) for tensor in tensors):
        return torch.ones((), dtype=torch.bool, device="cpu")
    # The sum of `x - x` cannot overflow.
    return torch.stack([(t - t).sum().to(tensors[0].device) for t in tensors]).sum() == 0


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`. Only a copy to the host has to wait."""
    return values.to(device, non_blocking=values.is_cpu)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Copies the tensors to the CPU, in float64, with one wait."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.detach().double() for tensor in tensors]
    flat = torch.cat([tensor.detach().double().flatten() for tensor in tensors]).cpu()
    pieces = flat.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def constant(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers from the host as a tensor on `device`. `torch.tensor(values, device=device)` would wait."""
    return to_device(torch.as_tensor(values, dtype=dtype, device="cpu"), device)


def read(scalars: Sequence[Scalar]) -> list[float]:
    """Reads the scalars as Python numbers, with one wait."""
    away = {i: value for i, value in enumerate(scalars) if isinstance(value, Tensor) and not value.is_cpu}
    fetched = {}
    if away:
        device = away[min(away)].device
        numbers = torch.stack([value.to(device, torch.float64) for value in away.values()]).tolist()
        fetched = dict(zip(away, numbers, strict=True))
    return [float(fetched.get(i, value)) for i, value in enumerate(scalars)]
