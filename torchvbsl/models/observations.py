"""Checks of the data that a model is given, and the generator for data that it simulates itself."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchvbsl.models.base import Data


def columns(data: Data, model: str, min_rows: int, gaps: bool = False) -> NDArray[np.float64]:
    """A table's columns as `[rows, columns]`. With `gaps`, NaN stands for a missing value."""
    if not hasattr(data, "items"):
        raise TypeError(
            f"The {model} model takes its data as a dict of named columns, such as {{'y': values}}, "
            f"not as {type(data).__name__}."
        )
    arrays = {name: _column(name, values, gaps) for name, values in data.items()}
    if not arrays:
        raise ValueError(f"The {model} model needs at least one column of data, and got none.")
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The {model} model needs columns of one length, but their lengths are {lengths}.")
    table = np.stack(list(arrays.values()), 1)
    if len(table) < min_rows:
        raise ValueError(f"The {model} model needs at least {min_rows} rows of data, and got {len(table)}.")
    return table


def single_column(data: Data, model: str, min_rows: int) -> NDArray[np.float64]:
    table = columns(data, model, min_rows)
    if table.shape[1] > 1:
        raise ValueError(f"The {model} model takes one column of data. Choose one of {list(data)}.")
    return table[:, 0]


def _column(name: str, values: Any, gaps: bool) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {name!r} must hold numbers only: {error}.") from None
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, not of shape {list(array.shape)}.")
    bad = np.flatnonzero(np.isinf(array) if gaps else ~np.isfinite(array))
    if len(bad):
        raise ValueError(f"Column {name!r} holds {array[bad[0]]} in row {bad[0] + 1}. Correct or remove it.")
    return array


def require_at_least(setting: str, value: int, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{setting} must be a whole number of at least {minimum}, not {value!r}.")


def data_generator(seed: int) -> torch.Generator:
    """The generator for a model's simulated observation, separate from the global generators."""
    require_at_least("data_seed", seed, 0)
    return torch.Generator("cpu").manual_seed(int(seed) % 2**64)
