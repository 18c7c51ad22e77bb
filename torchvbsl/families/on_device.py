"""Deciding without a wait: reading a number from a GPU stops the host until the GPU has caught up."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def known(flag: Tensor) -> bool:
    """Whether a 0-d flag is true and free to read, as on the CPU.

    It is for shortcuts: the long way round, which a GPU always takes, must give the same result.
    """
    return flag.is_cpu and bool(flag)


def all_finite(tensors: Sequence[Tensor]) -> Tensor:
    """0-d: whether no entry is NaN or infinite. A sum of `x - x` shows either, and is quicker than a mask."""
    first, *others = (torch.sub(tensor, tensor).sum() for tensor in tensors)
    return sum(others, first).logical_not()


def constant(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers from the host as a tensor on `device`. `torch.tensor(values, device=device)` would wait."""
    return torch.as_tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)
