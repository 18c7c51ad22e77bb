"""The observations that a model is given: chosen columns, in order of time, as values or log returns."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchvbsl.data.observations.arrays import is_numpy_file, read_arrays
from torchvbsl.data.observations.columns import choose_columns, listing, positions, value_columns
from torchvbsl.data.observations.dates import find_date_column, time_order
from torchvbsl.data.observations.orientation import read_across
from torchvbsl.data.observations.settings import Data, DataNeeds, DataSettings
from torchvbsl.data.observations.time_columns import find_time_columns, numeric_order, without_times
from torchvbsl.data.tables.cells import GAPS, shown
from torchvbsl.data.tables.numbers import find_decimal_mark, parse_column
from torchvbsl.data.tables.rows import read_rows
from torchvbsl.data.tables.table import Table, find_table


class Sheet(NamedTuple):
    """A file's table as text, with its separator, its spellings of a gap (a missing value) and warnings."""

    table: Table
    separator: str | None
    gaps: frozenset[str]
    notes: list[str]


@dataclass
class _Columns:
    """The chosen columns as numbers. `lines` holds each row's place in the file, for messages."""

    names: list[str]
    values: NDArray[np.float64]  # The shape is [rows, columns], oldest row first, with NaN for a gap.
    lines: NDArray[np.intp]
    unit: str = "line"


def read_data(
    settings: DataSettings, model: DataNeeds, sheet: Sheet | None = None
) -> tuple[Data | None, list[str]]:
    """The model's data, or None if it makes its own, and warnings about what was left out.

    `sheet` is the part of the file to take, if it has been read already.
    """
    if settings.path is not None:
        path = Path(settings.path).expanduser()
    elif model.bundled_data is not None:
        path = model.bundled_data
        settings = replace(settings, columns=settings.columns or model.bundled_columns)
    elif settings != DataSettings():
        raise ValueError("Keys under data are set, but there is no file to apply them to. Set data.path.")
    else:
        return None, []
    notes: list[str] = []
    try:
        data = _read(path, settings, model, sheet, notes)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    return data, [f"{path.name}: {note}" for note in notes]


def read_groups(settings: DataSettings, model: DataNeeds) -> dict[str, Sheet]:
    """The rows of each value of the column `settings.group`, in the file's order, without that column."""
    if settings.path is None or is_numpy_file(path := Path(settings.path).expanduser()):
        raise ValueError("data.group names a column, so data.path must be a table.")
    try:
        _check_exists(path)
        return _split(_read_sheet(path, settings, model), str(settings.group))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error


def _check_exists(path: Path) -> None:
    if not path.exists():
        raise ValueError(f"There is no such file in {path.absolute().parent}. Check data.path.")
    if not path.is_file():
        raise ValueError("This is not a file. Set data.path to a table or to a NumPy file.")


def _takes_prices(settings: DataSettings, model: DataNeeds) -> bool:
    return (settings.kind or model.default_kind) == "prices"


def _keeps_gaps(settings: DataSettings, model: DataNeeds) -> bool:
    return settings.keep_gaps or model.data_format == "grid"


def _read(
    path: Path, settings: DataSettings, model: DataNeeds, sheet: Sheet | None, notes: list[str]
) -> Data:
    _check_exists(path)
    prices, keep_gaps = _takes_prices(settings, model), _keeps_gaps(settings, model)
    if not is_numpy_file(path):
        sheet = sheet or _chosen_group(_read_sheet(path, settings, model), settings)
        try:
            columns = _table_columns(sheet, settings, prices, keep_gaps, notes)
            return _observations(columns, settings, prices, keep_gaps, notes)
        except ValueError as error:
            if sheet.table.transposed:
                raise ValueError(
                    f"{error} The table is transposed, so a line is a column of the file."
                ) from error
            raise
    if settings.group is not None:
        raise ValueError("data.group names a column, so data.path must be a table.")
    if model.data_format == "arrays" and not (prices or settings.transpose):
        arrays = read_arrays(path)
        names = list(arrays)
        return {names[index]: arrays[names[index]] for index in positions(names, settings.columns or names)}
    columns = _array_columns(read_arrays(path), settings.columns, bool(settings.transpose))
    return _observations(columns, settings, prices, keep_gaps, notes)


def _observations(
    columns: _Columns, settings: DataSettings, prices: bool, keep_gaps: bool, notes: list[str]
) -> Data:
    """The columns by name, as values or as log returns, with the rows that have gaps kept or skipped."""
    step = -1 if settings.order == "reversed" else 1
    columns = replace(columns, values=columns.values[::step], lines=columns.lines[::step])
    _check_values(columns, prices)
    values = _settle_gaps(columns, keep_gaps, notes)
    if len(values) < 1 + prices:
        raise ValueError(
            f"Too few rows have a value in every one of {listing(columns.names)}: {len(values)}."
        )
    if prices:
        values = np.diff(np.log(values), axis=0)
    return {name: values[:, index].copy() for index, name in enumerate(columns.names)}


def _read_sheet(path: Path, settings: DataSettings, model: DataNeeds) -> Sheet:
    gaps = GAPS | {gap.strip().casefold() for gap in settings.gaps or []}
    rows = read_rows(
        path,
        separator=settings.separator,
        decimal=settings.decimal,
        encoding=settings.encoding,
        sheet=settings.sheet,
    )
    wanted, notes = [*(settings.columns or []), *filter(None, [settings.group])], list[str]()
    # A user's own model may well take a matrix with a row for each subject.
    needs_series = _takes_prices(settings, model) or model.data_format != "arrays"
    table = read_across(rows, settings, gaps, needs_series, notes)
    table = table or find_table(
        rows,
        settings.header,
        wanted,
        gaps,
        _keeps_gaps(settings, model),
        notes,
        settings.footer,
        settings.group,
    )
    return Sheet(table, rows.separator, gaps, notes)


def _split(sheet: Sheet, column: str) -> dict[str, Sheet]:
    table, members = sheet.table, dict[str, list[int]]()
    (index,) = positions([table.label(index) for index in range(len(table.names))], [column])
    for place, cell in enumerate(table.column(index)):
        if not cell.strip():
            raise ValueError(f"Line {table.lines[place]} has no value for data.group={shown(column)}.")
        members.setdefault(cell.strip(), []).append(place)
    return {label: sheet._replace(table=table.part(places, index)) for label, places in members.items()}


def _chosen_group(sheet: Sheet, settings: DataSettings) -> Sheet:
    if settings.group is None:
        return sheet
    groups = _split(sheet, settings.group)
    if settings.only not in groups:
        raise ValueError(f"In a sweep, or to fit one group, set data.only to one of {listing(list(groups))}.")
    return groups[settings.only]


def _table_columns(
    sheet: Sheet, settings: DataSettings, prices: bool, keep_gaps: bool, notes: list[str]
) -> _Columns:
    """Chooses the sheet's columns of values, parses them, and puts their rows in order of time."""
    table, gaps = sheet.table, sheet.gaps
    notes += sheet.notes
    asked = choose_columns(table, settings.columns or [])
    clock = find_date_column(table, list(asked))
    chosen = list(asked) or value_columns(table, clock, gaps, keep_gaps, notes)
    mark = settings.decimal or find_decimal_mark(table, chosen, sheet.separator)
    numbers = [i for i, kind in enumerate(table.looks) if kind == "number" and i != clock and i not in asked]
    times = find_time_columns(table, numbers, mark, gaps, prices)
    chosen = list(asked) or without_times(chosen, times, notes)
    names = [asked.get(index, table.label(index)) for index in chosen]
    if len(set(names)) < len(names):
        raise ValueError(f"Columns share a name: {listing(names)}. Rename them, or set data.header.")
    values = np.column_stack([parse_column(table, index, mark, gaps) for index in chosen])
    for gap in gaps - GAPS:
        values[values == _as_number(gap)] = np.nan  # A gap spelled -999 also matches -999.0.
    order = np.arange(len(values))
    if settings.order == "dates" and len(values) and clock is not None:
        order = time_order(table, clock, settings.day_first, prices, notes)
    elif settings.order == "dates" and len(table.names) > 1:
        times = [time for time in times if not (time.certain and time.position in chosen)]
        order = numeric_order(times, len(values), prices, notes)
    return _Columns(names, values[order], np.array(table.lines, dtype=np.intp)[order])


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _array_columns(arrays: Data, wanted: list[str] | None, transpose: bool) -> _Columns:
    first = next(iter(arrays.values()))
    if len(arrays) == 1 and first.ndim == 2:
        arrays = {
            f"column_{index + 1}": column for index, column in enumerate(first if transpose else first.T)
        }
    labels = list(arrays)
    names = [labels[index] for index in positions(labels, wanted or labels)]
    shapes = {arrays[name].shape for name in names}
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        raise ValueError(
            f"This model takes one matrix, or vectors of one length, but the shapes are {sorted(shapes)}. "
            f"Choose among {listing(labels)} with data.columns."
        )
    values = np.column_stack([arrays[name] for name in names]).astype(np.float64)
    return _Columns(names, values, np.arange(1, len(values) + 1), "row")


def _check_values(columns: _Columns, prices: bool) -> None:
    for name, values in zip(columns.names, columns.values.T, strict=True):
        if np.isinf(values).any():
            raise ValueError(f"Row {columns.lines[np.isinf(values)].min()} of {shown(name)} is infinite.")
        if prices and (values <= 0).any():
            row = np.flatnonzero(values <= 0)[0]
            raise ValueError(
                f"{values[row]:g} on {columns.unit} {columns.lines[row]}, column {shown(name)}, "
                "is not a positive price. If the file holds returns or other values, set data.kind=values."
            )


def _settle_gaps(columns: _Columns, keep_gaps: bool, notes: list[str]) -> NDArray[np.float64]:
    """The values, without the rows that have gaps unless `keep_gaps` is set. Any gaps get a note."""
    missing = np.isnan(columns.values)
    has_gap = missing.any(axis=1)
    if not has_gap.any():
        return columns.values
    if missing.all() or (not keep_gaps and missing.all(axis=0).any()):
        raise ValueError(f"Column {shown(columns.names[missing.all(axis=0).argmax()])} holds no values.")
    if keep_gaps:
        empty = missing.all(axis=1).sum()
        rows = f", with {empty} of the {len(missing)} rows wholly empty" if empty else ""
        notes.append(f"{missing.sum()} of {missing.size} cells are gaps{rows}. They count as not observed.")
        return columns.values
    notes.append(
        f"Skipped {has_gap.sum()} of {len(missing)} rows for gaps (missing values), "
        f"the first on {columns.unit} {columns.lines[has_gap].min()}."
    )
    return columns.values[~has_gap]
