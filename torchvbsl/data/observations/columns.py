"""Choosing a table's columns: by name, or all that hold values."""

import re
import unicodedata

from torchvbsl.data.observations.dates import DATE_NAME
from torchvbsl.data.tables.cells import look, shown
from torchvbsl.data.tables.rows import Row
from torchvbsl.data.tables.table import Table


def choose_columns(table: Table, wanted: list[str]) -> dict[int, str]:
    """The position and the name of each column asked for, in that order.

    Under a header of several rows, `Close` is every column with that level, and `Close AAPL` one of them.
    """
    labels = [table.label(index) for index in range(len(table.names))]
    chosen: dict[int, str] = {}
    for name in wanted:
        found = {} if _plain(name) in map(_plain, labels) else _by_levels(table, name)
        if not found:
            (index,) = positions(labels, [name])
            # Capitals sort first, so usd and USD give A_USD whichever of them the file has.
            found = {index: min(labels[index], name.strip())}
        if twice := found.keys() & chosen.keys():
            raise ValueError(f"data.columns names {shown(labels[min(twice)])} twice.")
        chosen |= found
    return chosen


def _by_levels(table: Table, name: str) -> dict[int, str]:
    """The positions and names of the columns that `name` selects under a header of several rows."""

    def spellings(index: int, levels: Row) -> set[str]:
        return {
            _words(text)
            for text in (*levels, " ".join(levels), " ".join(reversed(levels)), f"column_{index + 1}")
        }

    return {
        index: "_".join(levels)
        for index, levels in enumerate(table.levels)
        if levels and _words(name) in spellings(index, levels)
    }


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(name: str) -> str:
    return _plain(re.sub(r"[_/.:]", " ", name))


def positions(names: list[str], wanted: list[str]) -> list[int]:
    """The position of each wanted name: as it is spelled, or else in any letter case and spacing."""
    places: list[int] = []
    for name in wanted:
        found = [index for index, present in enumerate(names) if present == name]
        found = found or [index for index, present in enumerate(names) if _plain(present) == _plain(name)]
        if not found:
            raise ValueError(f"There is no column {shown(name)}. The columns are {listing(names)}.")
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {shown(name)}. Rename all but one.")
        if found[0] in places:
            raise ValueError(f"data.columns names {shown(name)} twice.")
        places += found
    return places


def value_columns(
    table: Table, clock: int | None, gaps: frozenset[str], keep_gaps: bool, notes: list[str]
) -> list[int]:
    """The positions of all columns of numbers, except the time column `clock` and the row numbers."""
    chosen = []
    for index, kind in enumerate(table.looks):
        if index == clock or kind in ("date", "text") or (index == 0 and _numbers_the_rows(table)):
            is_dated = index == clock and DATE_NAME.fullmatch(table.names[index])
            if (
                table.names[index]
                and not is_dated
                and any(look(cell, gaps) == "number" for cell in table.column(index))
            ):
                role = "the time" if index == clock else "row numbers" if kind == "number" else "mostly text"
                notes.append(
                    f"Left out column {shown(table.names[index])}, as {role}. "
                    "If it holds values, name it in data.columns."
                )
            continue
        empty = kind == "gap" and all(cell.strip().casefold() in gaps for cell in table.column(index))
        if not empty or (table.names[index] and keep_gaps):
            chosen.append(index)
        elif table.names[index]:
            notes.append(f"Left out column {shown(table.names[index])}, which is empty.")
    if not chosen:
        raise ValueError(f"No column holds values. Set data.columns to some of {listing(table.names)}.")
    return chosen


def _numbers_the_rows(table: Table) -> bool:
    """Whether the first column holds row numbers, such as R and pandas write by default."""
    named_so = re.fullmatch(r"|#|id|index|row|obs|no\.?|unnamed: 0", table.names[0], re.I)
    has_others = any(table.names[1:]) and "number" in table.looks[1:]
    return bool(named_so and has_others and all(cell.strip().isdigit() for cell in table.column(0)))


def listing(names: list[str]) -> str:
    return ", ".join(map(shown, names[:100])) + (f" and {len(names) - 100} more" if len(names) > 100 else "")
