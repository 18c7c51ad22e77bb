"""Copies of distributions and transforms, so that the user's own are left as they were."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Transform, constraints


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    _rebuilt(value, note)
    return found


def converted(value: Any, device: torch.device | str) -> Any:
    """A copy of a distribution or transform, with its numbers in float64 on `device`."""
    return _rebuilt(
        value, lambda t: t.detach().to(device, torch.float64 if t.is_floating_point() else t.dtype)
    )


def _rebuilt(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_rebuilt(item, change) for item in value)
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value)._apply(change).requires_grad_(False)
    if isinstance(value, dist.transforms._InverseTransform):
        return _rebuilt(value.inv, change).inv
    if not isinstance(value, Distribution | Transform | constraints.Constraint):
        return value
    clone = copy.copy(value)
    for name, item in vars(value).items():
        vars(clone)[name] = None if name == "_inv" else _rebuilt(item, change)
    if isinstance(clone, Distribution):
        clone._validate_args = False
        with suppress(NotImplementedError):  # `Normal(torch.tensor(0), torch.tensor(1))` holds integers
            for name in clone.arg_constraints.keys() & vars(clone).keys():
                if isinstance(item := vars(clone)[name], Tensor) and not item.is_floating_point():
                    vars(clone)[name] = item.double()
    return clone
