"""Matching simulated data sets, in whatever form they come, to the observed one.

A data set is an array or a Series, or a dict, tuple or DataFrame of those. The entries of a dict or tuple and
the columns of a DataFrame are its fields. `observed` is the template that says which numbers count and in
what order. Where a function is given a `count`, `value` is a batch of that many data sets.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.labels import are_names, has_labels, places_of, row_labels, row_order

_VARYING = "For data sets of varying length, pass summary=torchvbsl.per_dataset(...)."


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def is_table(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def is_plain(value: Any) -> bool:
    """Whether `value` has neither labels nor fields, like an array."""
    return not (isinstance(value, Mapping | tuple) or hasattr(value, "iloc"))


def has_failed(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def fields(observed: Any) -> dict[Any, Any] | None:
    """The fields of `observed` that hold numbers, by key. None for an array or a Series."""
    if not (isinstance(observed, Mapping | tuple) or is_table(observed)):
        return None
    items = enumerate(observed) if isinstance(observed, tuple) else observed.items()
    return {key: part for key, part in items if _holds_numbers(part)}


def leaves(observed: Any, value: Any, count: int | None = None) -> dict[str, Tensor]:
    """The arrays of `value` that match the observed ones, by name. Nested names are joined by dots."""
    parts, value = fields(observed), with_observed_rows(observed, value, count)
    if parts is None:
        return {"": as_numbers(_rows_like(observed, value, count), "A data set")}
    if not parts:
        raise ValueError("The observed data hold no numbers. Pass a summary=torchvbsl.per_dataset(...).")
    return {
        f"{key}.{name}" if name else str(key): leaf
        for (key, part), found in zip(parts.items(), _picked(list(parts), value, count), strict=True)
        for name, leaf in leaves(part, found, count).items()
    }


def with_observed_rows(observed: Any, value: Any, count: int | None = None) -> Any:
    """`value` with the rows that the observed data have, in their order, if both label their rows."""
    if value is observed or is_plain(value) or _are_fields(observed, value, count):
        return value
    order = row_order(observed, value)
    if order is None:
        return value
    places, length = order
    if hasattr(value, "iloc"):
        if hasattr(observed, "iloc") and places == list(range(length)) and value.index.equals(observed.index):
            return value
        value = value.iloc[places]
        return value.set_axis(observed.index) if hasattr(observed, "iloc") else value

    def rows_of(part: Any) -> Any:
        if not _holds_numbers(part) or isinstance(part, Mapping | tuple):
            return part
        numbers, axis = as_numbers(part, "A data set"), int(count is not None)
        return numbers[(slice(None),) * axis + (places,)] if numbers.shape[axis:][:1] == (length,) else part

    return {key: rows_of(part) for key, part in value.items()}


def _are_fields(observed: Any, value: Any, count: int | None) -> bool:
    """Whether a pandas index names fields, or the simulations of a batch, and not a data set's rows."""
    if count is not None and hasattr(value, "iloc"):
        return True
    if not (is_series(observed) != is_series(value) and hasattr(observed, "keys") and hasattr(value, "keys")):
        return False
    return any(place is not None for place in places_of(list(observed.keys()), list(value.keys())))


class Form:
    """Turns data sets shaped like `observed` into arrays of `shape`, and back."""

    def __init__(self, observed: Any) -> None:
        self.observed = observed
        self.shapes = {name: leaf.shape for name, leaf in leaves(observed, observed).items()}
        first, *_ = self.shapes.values()
        self.size = sum(map(math.prod, self.shapes.values()))
        self.shape = (self.size,) if fields(observed) else tuple(first)
        if is_table(observed):
            self.shape = (*first, len(self.shapes))

    def numbers(self, value: Any, count: int | None = None, advice: str = _VARYING) -> Tensor:
        """The numbers of `value`, as `shape` or `[count, *shape]`. A failed data set is all NaN."""
        if count is None and has_failed(value):
            return torch.full(self.shape, math.nan, dtype=torch.float64, device="cpu")
        if count is not None and isinstance(value, list):
            return torch.stack([self.numbers(one) for one in value])
        lead, pieces = () if count is None else (count,), []
        for name, leaf in leaves(self.observed, value, count).items():
            if leaf.squeeze().shape != tuple(n for n in (*lead, *self.shapes[name]) if n != 1):
                raise ValueError(
                    f"The simulator returned {name or 'data'} of shape {tuple(leaf.shape)}, where the "
                    f"observed data ask for {(*lead, *self.shapes[name])}. {advice}"
                )
            pieces.append(leaf.reshape(*lead, -1))
        joined = torch.stack(pieces, -1) if is_table(self.observed) else torch.cat(pieces, -1)
        return joined.reshape((*lead, *self.shape))

    def batch(self, data: Any) -> Any:
        """`[B, *shape]` data as a batched summary gets them: in fields if `observed` is a dict or tuple."""
        if not isinstance(self.observed, Mapping | tuple):
            return data
        return _nested(self.observed, iter(self._split(data.reshape(len(data), -1))))

    def places(self) -> dict[str, Tensor]:
        """The indices of each field's entries in the flattened data set."""
        numbers = torch.arange(self.size, device="cpu")
        flat = numbers.view(self.shape).T.flatten() if is_table(self.observed) else numbers
        return dict(zip(self.shapes, (piece.flatten() for piece in self._split(flat[None])), strict=True))

    def by_name(self, data: Tensor) -> Any:
        """The data as `batch` gives them, except that a table becomes a dict of its columns."""
        if not is_table(self.observed):
            return self.batch(data)
        return _nested(self.observed, iter(data.reshape(-1, *self.shape).unbind(-1)))

    def data_set(self, row: Tensor) -> Any:
        """A copy of `observed` that holds the numbers of `row`, which has `shape`."""
        flat = row.reshape(self.shape).T if is_table(self.observed) else row
        return _refilled(self.observed, (piece[0] for piece in self._split(flat.reshape(1, -1))))

    def labels(self) -> list[str] | None:
        """A label for each number of the flattened data set, such as `y[3]`. None for a plain array."""
        if is_table(self.observed):
            return [f"{name}[{row}]" for row in self.observed.index for name in self.shapes]
        return None if is_plain(self.observed) else list(_labels(self.observed, ""))

    def entries(self) -> Tensor | None:
        """Indices into the flattened data set, laid out with the fields along the last axis.

        Shorter fields are padded with -1. The result is None if `shape` already shows how the entries lie, or
        if the fields are mostly single numbers.
        """
        if not isinstance(self.observed, Mapping | tuple) or len(self.shapes) ** 2 > self.size:
            return None
        parts = [part[0] for part in self._split(torch.arange(self.size, device="cpu")[None])]
        if len(set(self.shapes.values())) == 1:
            return torch.stack(parts, -1).squeeze(-1)
        length = max(len(part) if part.ndim else 1 for part in parts)
        columns = [
            part.reshape(length, -1) if part.shape[:1] == (length,) else part.reshape(-1, 1) for part in parts
        ]
        return pad_sequence([channel for part in columns for channel in part.T], padding_value=-1)

    def _split(self, flat: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        spans = zip([0, *ends], ends, self.shapes.values(), strict=False)
        return [flat[:, start:end].reshape(len(flat), *shape) for start, end, shape in spans]


def each(output: Any, count: int) -> list[Any]:
    """The data sets in what a batched simulator returned."""
    if isinstance(output, Mapping | tuple):
        parts = [each(part, count) for part in (output if isinstance(output, tuple) else output.values())]
        rows = zip(*parts, strict=True)
        return list(rows) if isinstance(output, tuple) else [dict(zip(output, r, strict=True)) for r in rows]
    if len(output) != count:
        raise ValueError(
            f"The simulator got {count} rows of theta and returned {len(output)} data sets. "
            "Wrap a function of one draw in torchvbsl.per_draw."
        )
    return [output.iloc[row] for row in range(count)] if hasattr(output, "iloc") else list(output)


def alike(observed: Any, value: Any) -> Any:
    """`value` with the order and the array types of `observed`, so that one function treats both alike."""
    if _kind(observed) != _kind(value):
        raise ValueError(
            f"The simulator returns {_kind(value)} where observed is {_kind(observed)}. "
            "A per_dataset summary gets both, so give the observation in the simulator's form."
        )
    if isinstance(observed, tuple):
        return tuple(map(alike, observed, value)) if len(observed) == len(value) else value
    if isinstance(observed, Mapping):
        return {key: alike(observed[key], value[key]) for key in observed if key in value} | {
            key: part for key, part in value.items() if key not in observed
        }
    if is_plain(observed):
        return in_type_of(observed, value)
    if is_table(observed) and _is_shuffled(list(observed), list(value)) and has_labels(observed.columns):
        value = value.iloc[:, places_of(list(observed), list(value))]
    rows = row_labels(observed, value)
    if (
        rows
        and is_table(observed)
        and all(isinstance(label, int) for label in rows[1])
        and not observed.index.name
    ):
        return value  # These are row numbers that sorting left behind, and the summary may need that order.
    return value.iloc[places_of(*rows[1:])] if rows and _is_shuffled(*rows[1:]) else value


def _is_shuffled(ours: list[Any], theirs: list[Any]) -> bool:
    """Whether both lists hold the same distinct labels, in different orders."""
    is_as_long = ours != theirs and len(set(ours)) == len(ours) == len(theirs)
    return is_as_long and None not in places_of(ours, theirs)


def in_type_of(example: Any, value: Any) -> Any:
    """`value` as a tensor or a NumPy array, if `example` is one."""
    if isinstance(example, Tensor):
        return torch.as_tensor(value)
    return (
        np.asarray(value.cpu() if isinstance(value, Tensor) else value)
        if isinstance(example, np.ndarray)
        else value
    )


def _kind(value: Any) -> str:
    if is_plain(value):
        return "an array"
    return (
        "a dict"
        if isinstance(value, Mapping)
        else "a tuple"
        if isinstance(value, tuple)
        else f"a {type(value).__name__}"
    )


def _holds_numbers(part: Any) -> bool:
    if isinstance(part, Tensor) or fields(part):
        return True
    return (part.dtype if is_series(part) else np.asarray(part).dtype).kind in "fiub"


def _places(wanted: list[Any], present: list[Any]) -> list[int] | None:
    """The place of each wanted field among the present ones. None if the two share no name."""
    places = places_of(wanted, present)
    if all(place is None for place in places):
        return None
    if None in places:
        raise ValueError(
            f"The observed data have {wanted[places.index(None)]!r}, but the simulator returns only "
            f"{', '.join(map(repr, present[:12]))}. Return it too, or take it out of the observed data."
        )
    return places  # type: ignore[return-value]


def _picked(keys: list[Any], value: Any, count: int | None) -> list[Any]:
    """The part of `value` for each key: by name if it has those names, or else by position."""
    if isinstance(value, Mapping) or is_table(value) or (is_series(value) and count is None):
        present = list(value.keys())
        if (places := _places(keys, present)) is not None:
            return [value[present[place]] for place in places]
        if isinstance(value, Mapping) or (len(keys) > 1 and are_names(keys) and are_names(present)):
            raise ValueError(f"The simulator returns {present[:12]}, but the observed data have {keys[:12]}.")
    if isinstance(value, tuple) and all(isinstance(key, int) and key < len(value) for key in keys):
        return [value[key] for key in keys]
    if isinstance(value, tuple | list) and len(value) == len(keys):
        return list(value)
    array = as_numbers(value, "A data set")
    if len(keys) > 1 and array.shape[-1:] != (len(keys),):
        raise ValueError(
            f"The observed data have {keys[:12]}, but the simulator returns shape {tuple(array.shape)}."
        )
    return list(array.unbind(-1)) if len(keys) > 1 else [array]


def _rows_like(observed: Any, value: Any, count: int | None) -> Any:
    """The part of `value` that matches an observed Series: the field of its name, or a field for each row."""
    if not is_series(observed) or is_plain(value):
        return value
    if not is_series(value):
        if isinstance(value, tuple) or observed.name not in value:
            return torch.stack(
                [as_numbers(v, "A data set") for v in _picked(list(observed.index), value, count)], -1
            )
        return with_observed_rows(observed, value[observed.name], count)
    return value


def _nested(observed: Any, pieces: Iterator[Any]) -> Any:
    """The `pieces`, arranged in dicts and tuples like the fields of `observed`."""
    parts = fields(observed)
    if parts is None:
        return next(pieces)
    values = {key: _nested(part, pieces) for key, part in parts.items()}
    return tuple(values.values()) if isinstance(observed, tuple) else values


def _refilled(observed: Any, pieces: Iterator[Tensor]) -> Any:
    """A copy of `observed` whose arrays are replaced by the `pieces`, in order."""
    if (parts := fields(observed)) is not None:
        copy = dict(enumerate(observed)) if isinstance(observed, tuple) else observed.copy()
        for key, part in parts.items():
            copy[key] = _refilled(part, pieces)
        return tuple(copy.values()) if isinstance(observed, tuple) else copy
    piece, dtype = next(pieces), as_numbers(observed, "observed").dtype
    piece = piece.to(dtype) if dtype.is_floating_point or (piece.to(dtype) == piece).all() else piece
    if is_series(observed):
        return type(observed)(piece.cpu().numpy(), observed.index, name=observed.name)
    return in_type_of(observed, piece) if hasattr(observed, "shape") else piece.tolist()


def _labels(observed: Any, name: str) -> Iterator[str]:
    if (parts := fields(observed)) is not None:
        for key, part in parts.items():
            yield from _labels(part, f"{name}.{key}" if name else str(key))
    elif is_series(observed):
        name = name or ("" if observed.name is None else str(observed.name))
        yield from (f"{name}[{label}]" if name else str(label) for label in observed.index)
    else:
        for place in np.ndindex(*as_numbers(observed, "observed").shape):
            yield f"{name}[{','.join(map(str, place))}]" if place else name
