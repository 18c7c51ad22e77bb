"""Transposing tables that have their dates across the header and a series in each row."""

from collections import Counter
from typing import NamedTuple

from torchvbsl.data.observations.dates import as_numbers
from torchvbsl.data.observations.numeric_times import Evidence, judge_times
from torchvbsl.data.observations.settings import DataSettings
from torchvbsl.data.tables.cells import Look, holds_number, look, shown
from torchvbsl.data.tables.rows import Row, TextRows
from torchvbsl.data.tables.table import Table, find_table


class _TimeHeader(NamedTuple):
    """A header that holds times, at this `line` of the file."""

    line: int
    columns: list[int]
    """The positions of the columns that are headed by a time."""
    has_labels: bool
    """Whether the rows beneath the header have names."""


def read_across(
    rows: TextRows, settings: DataSettings, gaps: frozenset[str], needs_series: bool, notes: list[str]
) -> Table | None:
    """The transposed table, if the file has a series in each row. Otherwise None.

    Unless `settings.transpose` decides, a table is transposed only if its header holds times and the model
    `needs_series`.
    """
    found = None if settings.transpose is False else _find_time_header(rows, settings.header, gaps)
    if found is None and not settings.transpose:
        return None
    if found is None:
        table = find_table(rows, settings.header, [], gaps, False, notes, settings.footer)
        numbers = [index for index, kind in enumerate(table.looks) if kind == "number"]
        return _transposed(table, numbers, None, notes)
    header = rows.cells[rows.lines.index(found.line)]
    asked = {name.strip().casefold() for name in [*(settings.columns or []), *filter(None, [settings.group])]}
    by_position = any(f"column_{index + 1}" in asked for index in range(len(header)) if found.has_labels)
    if not settings.transpose and (by_position or asked & {cell.strip().casefold() for cell in header}):
        return None
    is_wide = found.has_labels or len(found.columns) > len(rows.cells)
    if not (settings.transpose or (needs_series and is_wide)):
        notes.append(
            f"Line {found.line} holds times, but each column was read as a series. Set data.transpose=true "
            "if each row is one, or data.transpose=false."
        )
        return None
    if not settings.transpose:
        notes.append(
            f"Line {found.line} holds times, so each row was read as a series. If each column is one, set "
            "data.transpose=false."
        )
    table = find_table(rows, found.line, [], gaps, False, notes, settings.footer)
    return _transposed(table, found.columns, [table.names[index] for index in found.columns], notes)


def _find_time_header(rows: TextRows, header: int | None, gaps: frozenset[str]) -> _TimeHeader | None:
    """The row of times above the first numbers, if it is their header."""
    top = zip(rows.lines[: 50 + (header or 0)], rows.cells, strict=False)
    filled = [(line, row) for line, row in top if "".join(row).strip()]
    for place, (line, row) in enumerate(filled):
        columns = _time_cells(row) if header in (None, line) else []
        below = [[look(cell, gaps) for cell in cells] for _, cells in filled[place + 1 :]] if columns else []
        if (first := _first_series(below, columns)) is not None:
            return _TimeHeader(line, columns, "text" in first[: columns[0]])
        if header is None and sum(holds_number(cell, gaps) for cell in row) > 1:
            break
    return None


def _first_series(below: list[list[Look]], columns: list[int]) -> list[Look] | None:
    """The first row with numbers in those columns. None if a table with its own header or dates follows."""
    first, has_header = None, False
    for looks in below:
        counts = Counter(looks[index] for index in columns if index < len(looks))
        if counts["number"] > counts["text"] and not has_header and "date" not in looks:
            first = first or looks
        elif "number" in looks and (has_header or "date" in looks):
            return None
        has_header |= counts["text"] > counts["number"]
    return first


def _time_cells(row: Row) -> list[int]:
    """The positions of the row's dates, or of its numbers if they look like times. Otherwise empty."""
    looks = [look(cell) for cell in row]
    dates, numbers = ([i for i, found in enumerate(looks) if found == kind] for kind in ("date", "number"))
    if not numbers:
        return dates if len(dates) > 1 else []
    verdict = None if dates or len(numbers) < 3 else judge_times(as_numbers([row[i] for i in numbers]))
    return numbers if verdict and verdict.evidence > Evidence.RANGE and not verdict.is_counter else []


def _transposed(table: Table, columns: list[int], times: list[str] | None, notes: list[str]) -> Table:
    """The table with a row for each of the `columns`, its time last, and a column for each original row.

    The series are named by the first column before the `columns` whose cells all differ.
    """
    before = map(table.column, range(columns[0]))
    labels = next((cells for cells in before if len(set(cells)) == len(cells)), [""] * len(table.rows))
    for index in sorted({*range(columns[0], len(table.names))} - {*columns}):
        if table.names[index]:
            notes.append(f"Left out column {shown(table.names[index])}, as not part of the series.")
    rows = [tuple(table.column(index)) for index in columns]
    names, lines = [label.strip() for label in labels], [index + 1 for index in columns]
    looks: list[Look] = [
        "number" if any(map(holds_number, cells)) else "gap" for cells in zip(*rows, strict=True)
    ]
    if times is None:
        return Table(names, looks, rows, lines, transposed=True)
    rows = [(*row, time) for row, time in zip(rows, times, strict=True)]
    return Table([*names, "date"], [*looks, look(times[0])], rows, lines, transposed=True)
