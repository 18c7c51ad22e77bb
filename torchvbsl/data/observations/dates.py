"""Putting a table's rows in order of time."""

import re
from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchvbsl.data.observations.numeric_times import is_monotonic
from torchvbsl.data.tables.cells import look, shown
from torchvbsl.data.tables.table import Table

DATE_NAME = re.compile(r"(.*[ _])?(dates?|datum|fecha|datetime|timestamp)([ _].*)?", re.I)
_CLOCK_NAME = re.compile(r"t|time|day|week|month|quarter|year|period|time[ _]period|step", re.I)
_NO_ORDER = "Or set data.order=file if the oldest row is first, or data.order=reversed if it is last."

# The formats are listed because pandas.to_datetime, left to infer them, misses some common spellings and
# cannot say that the day and the month may be swapped.
_DAY_FIRST = [f"%d{s}%m{s}{year}" for s in ("/", ".", "-", ". ") for year in ("%Y", "%y")]
_MONTH_FIRST = [f"%m{s}%d{s}{year}" for s in "/.-" for year in ("%Y", "%y")]
_PLAIN = ["%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y年%m月%d日", "%Y/%m", "%m/%Y", "%YM%m"] + [
    pattern.replace("%b", month).replace("%Y", year)
    for pattern in (
        "%d %b %Y",
        "%d-%b-%Y",
        "%d/%b/%Y",
        "%d%b%Y",
        "%d. %b %Y",
        "%b %d, %Y",
        "%b %d %Y",
        "%b %Y",
        "%b-%Y",
    )
    for month, year in product(("%b", "%B"), ("%Y", "%y"))
]
_WEEKDAYS = ["", "%a ", "%a, ", "%A, "]
_TIMES = [" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]


def find_date_column(table: Table, wanted: list[int]) -> int | None:
    """The position of a column of dates, or of one that is named like a time and only rises or only falls."""
    if "date" in table.looks:
        return table.looks.index("date")
    for index, name in enumerate(table.names):
        if index in wanted or table.looks[index] == "gap":
            continue
        if DATE_NAME.fullmatch(name):
            return index
        if _CLOCK_NAME.fullmatch(name) and table.looks[index] == "number" and table.looks.count("number") > 1:
            times = as_numbers(table.column(index))
            if not np.isnan(times).any() and is_monotonic(times):
                return index
    return None


def time_order(
    table: Table, index: int, day_first: bool | None, distinct: bool, notes: list[str]
) -> NDArray[np.intp]:
    """The rows' positions, oldest first. With `distinct`, two rows of the same time are refused."""
    cells = [cell.strip() for cell in table.column(index)]
    if index + 1 < len(table.names) and re.fullmatch(
        r"\d\d?:\d\d.*", "".join(table.rows[0][index + 1 : index + 2])
    ):
        cells = [f"{day} {time.strip()}" for day, time in zip(cells, table.column(index + 1), strict=True)]
    readings = [as_numbers(cells)] if table.looks[index] == "number" else _readings(cells, day_first)
    times = _choose_reading(readings, cells, table.lines)
    order = sorted_order(times, notes)
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    if distinct and len(repeats):
        one, other = sorted(order[repeats[0] : repeats[0] + 2])
        raise ValueError(
            f"Lines {table.lines[one]} and {table.lines[other]} have the same date, {shown(cells[one])}. "
            f"Keep one row a date, with a column for each series. {_NO_ORDER}"
        )
    return order


def sorted_order(times: NDArray[np.float64], notes: list[str]) -> NDArray[np.intp]:
    """The positions of `[n]` times, oldest first, with a note if they ran neither up nor down."""
    if not is_monotonic(times):
        notes.append(
            "The rows were not in order of date, and were sorted. Set data.order=file to keep their order."
        )
    return _oldest_first(times)


def _readings(cells: list[str], day_first: bool | None) -> list[NDArray[np.float64]]:
    """The times under each format that fits the first date, NaN where a cell does not fit."""
    first = next((cell for cell in cells if look(cell) == "date"), cells[0])
    if re.fullmatch(r"\d{4}-?Q[1-4]", first):
        return [as_numbers([re.sub("-?Q", ".", cell) for cell in cells])]
    dates = _PLAIN + (_DAY_FIRST if day_first is not False else []) + (_MONTH_FIRST if not day_first else [])
    formats = ["ISO8601"] if re.match(r"\d{4}-\d\d(-\d\d([T ]\d\d:[^M]*)?)?$", first) else []
    parts = product(_WEEKDAYS if first[:1].isalpha() else [""], dates, _TIMES if ":" in first else [""])
    formats = formats or [text for text in map("".join, parts) if _fits(first, text)]
    parsed = [pd.to_datetime(cells, format=text, errors="coerce", utc=True, cache=False) for text in formats]
    readings = [np.asarray((times - pd.Timestamp(0, tz="UTC")).total_seconds()) for times in parsed]
    return readings or [np.full(len(cells), np.nan)]


def _fits(cell: str, pattern: str) -> bool:
    try:
        datetime.strptime(cell, pattern)
    except ValueError:
        return False
    return True


def _choose_reading(
    readings: list[NDArray[np.float64]], cells: list[str], lines: list[int]
) -> NDArray[np.float64]:
    """The times under the one reading of the dates that fits every cell, with a monotonic one preferred.

    Only the order of the rows matters, so several readings are refused only if they disagree on it.
    """
    complete = [times for times in readings if not np.isnan(times).any()]
    if not complete:
        row = np.flatnonzero(np.isnan(min(readings, key=lambda times: np.isnan(times).sum())))[0]
        raise ValueError(
            f"{shown(cells[row])} on line {lines[row]} is not a date in a known spelling, "
            f"or not in that of the other rows. Write dates like 2024-01-31. {_NO_ORDER}"
        )
    best, *others = [times for times in complete if is_monotonic(times)] or complete
    if any(not np.array_equal(_oldest_first(best), _oldest_first(times)) for times in others):
        row = np.flatnonzero(best != others[-1])[0]
        raise ValueError(
            f"{shown(cells[row])} on line {lines[row]} may have the day or the month first, and the order of "
            "the rows depends on it. Set data.day_first=true or data.day_first=false."
        )
    return best


def _oldest_first(times: NDArray[np.float64]) -> NDArray[np.intp]:
    if times[0] > times[-1]:  # Rows of the same date are then newest first as well.
        return len(times) - 1 - np.argsort(times[::-1], kind="stable")
    return np.argsort(times, kind="stable")


def as_numbers(cells: list[str]) -> NDArray[np.float64]:
    """Times that are written as plain numbers, with NaN for any other cell."""
    return np.asarray(pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce"), dtype=float)
