"""Copies of distributions and transforms, so that the user's own are left as they were."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Transform, constraints

InverseTransform: Any = type(dist.ExpTransform().inv)
"""The class of every `transform.inv`, for which torch has no public name."""


def tensors_in(value: Any) -> list[Tensor]:
    """All the tensors that a distribution or transform holds."""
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
    """A copy of `value`, with `change` applied to each tensor in it, and with validation turned off."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_rebuilt(item, change) for item in value)
    if isinstance(value, torch.nn.Module):
        changed = {id(buffer): change(buffer) for buffer in value.buffers()}
        changed |= {id(one): torch.nn.Parameter(change(one).clone(), False) for one in value.parameters()}
        return copy.deepcopy(value, changed)
    if isinstance(value, InverseTransform):
        return _rebuilt(value.inv, change).inv
    if not isinstance(value, Distribution | Transform | constraints.Constraint):
        return value
    clone = copy.copy(value)
    # A transform remembers its inverse, which points back. torch's copy forgets it, but not under Pyro.
    vars(clone).update({name: _rebuilt(item, change) for name, item in vars(clone).items() if name != "_inv"})
    vars(clone).update({"_inv": None} if "_inv" in vars(clone) else {})
    if isinstance(clone, Distribution):
        clone._validate_args = False  # The public switch is global, and an instance may override it.
        # Arguments may be integers, as in `Normal(torch.tensor(0), torch.tensor(1))`.
        with suppress(NotImplementedError):
            for name in clone.arg_constraints.keys() & vars(clone).keys():
                if isinstance(item := vars(clone)[name], Tensor) and not item.is_floating_point():
                    vars(clone)[name] = item.double()
    return clone
