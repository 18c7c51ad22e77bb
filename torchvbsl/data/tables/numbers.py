"""Parsing a column's text as numbers, with either decimal mark."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from torchvbsl.data.tables.cells import look, shown
from torchvbsl.data.tables.errors import TableError
from torchvbsl.data.tables.table import Table

_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ \u00a0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def find_decimal_mark(table: Table, chosen: list[int], separator: str | None) -> str:
    """The decimal mark that the table's numbers show. `1,234` alone does not show which it is."""
    ambiguous = None
    for cell, line in _number_cells(table, chosen):
        if ("." in cell or "," in cell) and look(cell) == "number":
            if not _EITHER.fullmatch(cell.strip()):
                return "." if _parse(cell, ".") is not None else ","
            ambiguous = ambiguous or (cell, line)
    # Only in files with semicolons is a point at all likely to group thousands.
    if ambiguous is None or ("." in ambiguous[0] and separator != ";"):
        return "."
    raise TableError(
        f"The mark in {shown(ambiguous[0])} on line {ambiguous[1]} may set off decimals or thousands.",
        "Say which mark the decimals have: data.decimal=point or data.decimal=comma.",
    )


def _number_cells(table: Table, chosen: list[int]) -> Iterable[tuple[str, int]]:
    others = [index for index, kind in enumerate(table.looks) if kind == "number" and index not in chosen]
    for index in chosen + others:
        yield from zip(table.column(index), table.lines, strict=True)


def parse_column(
    table: Table, index: int, mark: str, gaps: frozenset[str], finite: bool = True
) -> NDArray[np.float64]:
    """The column's numbers, with NaN for its gaps. With `finite`, an infinite one is refused."""
    cells = table.column(index)
    if (plain := _parse_plain(cells, mark)) is not None:
        return plain
    values = []
    for cell, line in zip(cells, table.lines, strict=True):
        value = math.nan if cell.strip().casefold() in gaps else _parse(cell, mark)
        if value is None or (finite and math.isinf(value)):
            advice = "Correct it, or list it in data.gaps if it marks a missing value."
            if value is None and look(cell) == "number":
                advice = f"The decimal mark is {mark!r}: use one throughout, or set data.decimal."
            raise TableError(
                f"{shown(cell)} on line {line}, column {shown(table.label(index))}, "
                f"is not a {'finite ' * finite}number.",
                advice,
            )
        values.append(value)
    return np.array(values, dtype=np.float64)


def _parse_plain(cells: list[str], mark: str) -> NDArray[np.float64] | None:
    """Parses a column of plain finite numbers quickly. None if the column holds anything else."""
    text = "\0".join(cells)
    if "_" in text or ("." if mark == "," else ",") in text:
        return None
    try:
        values = np.fromiter(map(float, text.replace(",", ".").split("\0")), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _parse(cell: str, mark: str) -> float | None:
    if "_" in cell:  # Python's `float` would read 1_0 as ten.
        return None
    try:
        if mark == ".":
            return float(cell)
        if "." not in cell:
            return float(cell.replace(",", "."))
    except ValueError:
        pass
    cell = cell.strip()
    if "−" in cell:
        return _parse(cell.replace("−", "-"), mark)
    grouped = _GROUPED[mark].fullmatch(cell)
    return float(cell.replace(grouped[1], "").replace(",", ".")) if grouped else None
