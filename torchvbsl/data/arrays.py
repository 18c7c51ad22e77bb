"""Turning what users hand over into tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_numbers(value: Any, what: str) -> Tensor:
    """A tensor of real numbers from a tensor, array, list or pandas object, keeping its dtype."""
    if type(value) is Tensor and not (value.requires_grad or value.dtype.is_complex):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        value = torch.stack(list(value))
    if not isinstance(value, Tensor):
        if isinstance(value, dict):
            raise TypeError(f"{what} is a dict. Give the observed data as a dict or table with its names.")
        if value is None or isinstance(value, str):
            raise TypeError(f"{what} must be a tensor or an array of numbers, not {type(value).__name__}.")
        try:
            if (
                hasattr(value, "iloc") and np.asarray(value).dtype.kind == "O"
            ):  # The object holds pandas' own NA, or columns of mixed types.
                value = value.to_numpy(np.float64, na_value=np.nan)
            array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
            plain = array.dtype.kind in "fibc" and array.dtype.isnative
            if array.dtype.kind in "mM":
                raise ValueError("it holds dates")
            value = torch.from_numpy(np.require(array, None if plain else np.float64, ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must be a rectangular array of numbers: {error}") from None
    if value.is_complex():
        raise TypeError(f"{what} is complex. Give its real and imaginary parts as separate numbers.")
    return value.detach()
