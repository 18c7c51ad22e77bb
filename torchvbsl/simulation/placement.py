"""How a user's function is given its tensor, so that one written for the CPU also runs in a fit on a GPU."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

Placement = Literal["as_is", "default_device", "cpu", "numpy"]
"""How the argument is passed.

With `default_device`, new tensors such as `torch.randn(n)` share its device.
"""

Result = TypeVar("Result")


def call_placed(function: Callable[[Any], Any], argument: Tensor, placement: Placement) -> Any:
    if placement == "default_device":
        with argument.device:
            return function(argument)
    if placement == "as_is":
        return function(argument)
    return function(argument.cpu().numpy() if placement == "numpy" else argument.cpu())


def placements_for(device: torch.device) -> list[Placement]:
    """The placements that give the function a tensor, the fastest first."""
    return ["as_is"] if device.type == "cpu" else ["as_is", "default_device", "cpu"]


def first_working(attempt: Callable[[Placement], Result], placements: list[Placement]) -> Result:
    """The result of the first attempt that succeeds. If all fail, it raises the first one's error."""
    errors = []
    for placement in placements:
        try:
            return attempt(placement)
        except Exception as error:
            errors.append(error)
    raise errors[0]
