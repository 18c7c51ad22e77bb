"""Matching by label: the rows and fields of a simulated data set, and the columns of stored ones."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_UNNAMED = re.compile(r"(x|data|column|v)? ?(\d+ ?)*")
"""The names that pandas, R and a store give to columns that had none, as `_words` spells them."""


def has_labels(index: Any) -> bool:
    """Whether a pandas index labels its rows. The default `RangeIndex` of 0, 1, 2, ... does not."""
    return type(index).__name__ != "RangeIndex" or (index.start, index.step) != (0, 1)


def are_names(keys: Iterable[Any]) -> bool:
    """Whether any of these column names was chosen by someone, unlike the automatic `0`, `V1` or `x_2`."""
    return not all(_UNNAMED.fullmatch(_words(key)) and re.search(r"\d|data", str(key)) for key in keys)


def places_of(wanted: Sequence[Any], present: Sequence[Any]) -> list[int | None]:
    """The position of each wanted label among the present ones, or None for a label that is missing.

    A label that repeats is matched in order. Without an exact match, letter case is ignored and fractions are
    compared in single precision.
    """
    exact, loose = (
        {key: place for place, key in enumerate(_numbered(labels))}
        for labels in (present, map(_loose, present))
    )
    pairs = zip(_numbered(wanted), _numbered(map(_loose, wanted)), strict=True)
    taken = {exact.get(key) for key in _numbered(wanted)}
    loose = {key: place for key, place in loose.items() if place not in taken}
    return [exact.get(key, loose.get(other)) for key, other in pairs]


def row_labels(observed: Any, simulated: Any) -> tuple[str, list[Any], list[Any]] | None:
    """The source of the rows' labels in words, the observed labels and the simulated ones.

    Labels are an index, or a column of dates or text. If no single column tells the rows apart, each label is
    a tuple of all the shared columns. The result is None if no source of labels is common to both.
    """
    ours, theirs = _label_columns(observed), _label_columns(simulated)
    pairs = [(name, name) for name in ours if name in theirs] or [
        (one, other)
        for one in ours
        for other in theirs
        if any(place is not None for place in places_of(ours[one], theirs[other]))
    ]
    pairs = next(([pair] for pair in pairs if len(set(ours[pair[0]])) == len(ours[pair[0]])), pairs)
    if not pairs:
        return None
    columns = [ours[one] for one, _ in pairs], [theirs[other] for _, other in pairs]
    first, second = (own[0] if len(own) == 1 else list(zip(*own, strict=False)) for own in columns)
    return " and ".join(one or "their index" for one, _ in pairs), first, second


def row_order(observed: Any, simulated: Any) -> tuple[list[int], int] | None:
    """The position of the simulated row for each observed one, and the number of simulated rows.

    The result is None if the rows pair by position.
    """
    found = row_labels(observed, simulated)
    if found is None:
        return None
    source, ours, theirs = found
    if ours == theirs:
        return list(range(len(ours))), len(ours)
    places = places_of(ours, theirs)
    counts, own = Counter(map(_loose, theirs)), Counter(map(_loose, ours))
    has_repeats = len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs)
    if has_repeats and (uneven := [key for key, count in own.items() if 0 < counts[key] != count]):
        if len(ours) != len(theirs):
            return None  # This is reported later, as a wrong shape.
        raise ValueError(
            f"Rows are matched by {source}, but {uneven[0]!r} labels {own[uneven[0]]} observed rows and "
            f"{counts[uneven[0]]} simulated ones. If that column is a result and no label, code it as "
            "numbers or leave it out of the observed data."
        )
    if None in places:
        raise ValueError(
            f"The observed data have {ours[places.index(None)]!r}, but the simulator returns only "
            f"{', '.join(map(repr, theirs[:12]))}. Rows are matched by {source}. Give both the same labels, "
            "or pass the observed numbers without them to pair the rows by position."
        )
    return [place for place in places if place is not None], len(theirs)


def in_observed_order(inputs: Any, observed: Any, name: str) -> Any:
    """The pandas `inputs`, such as conditions, with their rows in the order of the observed ones."""
    if isinstance(inputs, Mapping):
        return {key: in_observed_order(part, observed, name) for key, part in inputs.items()}
    if not (hasattr(inputs, "iloc") and hasattr(observed, "iloc")) or inputs.index.equals(observed.index):
        return inputs
    places = places_of(list(observed.index), list(inputs.index))
    are_labelled = has_labels(inputs.index), has_labels(observed.index)
    if None not in places and are_labelled[1] and (are_labelled[0] or len(inputs) > len(observed)):
        return inputs.iloc[places]
    if not any(are_labelled) or (None in places and not all(are_labelled)):
        return inputs
    raise ValueError(
        f"{name} and observed have different indexes. Take both from one table, or pass "
        f"{name}.to_numpy() if they are in the same order."
    )


def stored_order(labels: Sequence[str], columns: Sequence[str], source: str) -> list[int] | None:
    """The stored column for each of the observed numbers, or None if they pair by position.

    `labels` are as `Form.labels` gives them. A field is matched by its full labels, such as `y[3]`. Failing
    that, a field whose rows count from 0 takes the numbered columns of its name in their numbers' order, and
    any other field is matched by its rows' labels alone. An empty label takes the next unused column.
    """
    if sorted(labels) == sorted(columns):
        return [place for place in places_of(labels, columns) if place is not None]
    if not are_names(columns):
        return None
    fields: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        if label:
            fields.setdefault("" if label.isdigit() else label.partition("[")[0], []).append(place)
    order, spelled = dict[int, int](), list(map(_words, columns))
    for field, places in fields.items():
        own = [labels[place] for place in places]
        rows = [_words(label.removeprefix(field)) for label in own]
        is_counted = rows in ([""], list(map(str, range(len(rows))))) or all("," in label for label in own)
        found = places_of(own, columns)
        found = places_of(list(map(_words, own)), spelled) if None in found else found
        if None in found and is_counted:
            found = [*_numbered_columns(field, spelled, [other for other in fields if other != field])]
        elif None in found:
            found = places_of(rows, spelled)
        if len(found) == len(own) and {None, *order.values()}.isdisjoint(found):
            order |= {
                place: column for place, column in zip(places, found, strict=True) if column is not None
            }
        elif (len(fields) == 1 and is_counted and (field == "" or len(own) > 1)) or not are_names(fields):
            return None
        else:
            raise ValueError(
                f"The observed data have {own[0]!r}, but {source} has the columns {', '.join(columns[:12])}. "
                "Give both the same names, or pass the observed numbers as an array in the columns' order."
            )
    taken = set(order.values())
    others = (column for column in range(len(columns)) if column not in taken)
    matched = [order[place] if place in order else next(others, -1) for place in range(len(labels))]
    return None if -1 in matched else matched


def _numbered_columns(field: str, columns: list[str], other_fields: list[str]) -> list[int]:
    """The positions of the columns that are named as the field and a number, in the order of the numbers."""

    def is_of(name: str, column: str) -> bool:
        return re.fullmatch(rf"{re.escape(_words(name))}( [\d ]*|(?<!\d)\d[\d ]*)?", column) is not None

    longer = [other for other in other_fields if len(other) > len(field)]
    own = [i for i, c in enumerate(columns) if is_of(field, c) and not any(is_of(o, c) for o in longer)]
    return sorted(own, key=lambda place: [int(number) for number in re.findall(r"\d+", columns[place])])


def _label_columns(data: Any) -> dict[str, list[Any]]:
    """The columns of dates or text by name, and any labelled index under both its own name and `""`."""
    found: dict[str, list[Any]] = {}
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        for name, part in data.items():
            dtype = getattr(part, "dtype", None) if not isinstance(part, list) else np.asarray(part[:1]).dtype
            if getattr(dtype, "kind", "f") in "OSUM" and np.ndim(part) == 1:
                found[_words(name)] = list(part)
    if hasattr(data, "iloc") and has_labels(data.index):
        found |= {name: list(data.index) for name in (_words(data.index.name or ""), "")}
    return found


def _numbered(labels: Iterable[Any]) -> list[tuple[Any, int]]:
    """Each label, with how often it has occurred so far."""
    seen, numbered = Counter[Any](), []
    for label in labels:
        seen[label] += 1
        numbered.append((label, seen[label]))
    return numbered


def _loose(label: Any) -> Any:
    """A label as text that ignores letter case, digits beyond single precision, and a time of midnight."""
    if isinstance(label, tuple):
        return tuple(map(_loose, label))
    if isinstance(label, float | np.floating):
        label = int(label) if float(label).is_integer() else np.float32(label)
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    return str(label).strip().casefold().removesuffix(" 00:00:00")


def _words(name: Any) -> str:
    """A name in lower case without its punctuation, so that `y[0]`, `Y_0` and `y.0` are equal."""
    text = re.sub(r"( 00:00:00|(?<=\d)\.0)(?=\])", "", str(name).casefold())
    return " ".join(re.sub(r"[\s_.,:/\[\]()]+", " ", text).split())
