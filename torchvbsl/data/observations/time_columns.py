"""Handling columns of numbers that look like times: leaving them out, ordering by them, or warning."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchvbsl.data.observations.dates import sorted_order
from torchvbsl.data.observations.numeric_times import Evidence, Verdict, is_monotonic, judge_times
from torchvbsl.data.tables.cells import shown
from torchvbsl.data.tables.numbers import parse_column
from torchvbsl.data.tables.table import Table

_SAMPLE = 500
_LONG = 12
"""The number of rows over which no price keeps an even step. A first column, often the time, needs fewer."""


class TimeColumn(NamedTuple):
    """A column that may hold times. It is `certain` if the evidence suffices to treat it as the time."""

    position: int
    name: str
    values: NDArray[np.float64]
    verdict: Verdict
    certain: bool


def find_time_columns(
    table: Table, candidates: list[int], mark: str, gaps: frozenset[str], prices: bool
) -> list[TimeColumn]:
    """The candidate columns that may hold times. Even steps make that certain only in a table of prices."""
    found, head = [], replace(table, rows=table.rows[:_SAMPLE], lines=table.lines[:_SAMPLE])
    for index in candidates:
        try:
            first = parse_column(head, index, mark, gaps)
            if not (is_monotonic(first[~np.isnan(first)]) or judge_times(first)):
                continue
            values = parse_column(table, index, mark, gaps)
        except ValueError:  # The column is refused later, if it is needed.
            continue
        if verdict := judge_times(values):
            needed = (
                Evidence.EVEN_STEPS if prices and (index == 0 or len(values) >= _LONG) else Evidence.CALENDAR
            )
            found.append(
                TimeColumn(index, shown(table.label(index)), values, verdict, verdict.evidence >= needed)
            )
    return found


def without_times(columns: list[int], times: list[TimeColumn], notes: list[str]) -> list[int]:
    """The `columns` without the certain times, unless that would leave none."""
    times = [time for time in times if time.position in columns]
    if len(columns) in (1, sum(time.certain for time in times)):
        return columns
    for time in times:
        notes.append(
            f"Left out column {time.name}, as the time ({time.verdict.what}). "
            "If it holds values, name it in data.columns."
            if time.certain
            else f"Column {time.name} was read as values, but may be the time ({time.verdict.what}). "
            "Name the columns of values in data.columns."
        )
    return [index for index in columns if not any(t.certain and t.position == index for t in times)]


def numeric_order(times: list[TimeColumn], rows: int, prices: bool, notes: list[str]) -> NDArray[np.intp]:
    """The rows' positions, oldest first by the finest certain time. Without one, the file's order."""
    clocks = [time for time in times if time.certain and not time.verdict.is_counter]
    if not clocks:
        notes += [
            f"Column {time.name} falls, and may be the time ({time.verdict.what}). Set data.order=reversed "
            "if the newest row is first, or data.order=file if it is last."
            for time in times
            if np.nanargmax(time.values) < np.nanargmin(time.values)
        ][:1]
        return np.arange(rows)
    clock = max(clocks, key=lambda time: len(np.unique(time.values)))
    if (np.diff(clock.values) <= 0).all():
        notes.append(
            f"Turned the rows round, since column {clock.name} ({clock.verdict.what}) has the newest first. "
            "Set data.order=file to keep their order."
        )
    if prices and len(np.unique(clock.values)) < rows:
        notes.append(
            f"Several rows have the same time in column {clock.name}. If they are prices of different "
            "things, give each thing a column."
        )
    return sorted_order(clock.values, notes)
