"""A table of simulations that were made elsewhere, as Parquet, CSV or a workbook."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchvbsl.data.tables.frame import read_frame
from torchvbsl.simulation.stores.parts import ADDITION, BOOKKEEPING

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".zip", ".gz")
_NAMES_THE_ROW = re.compile(r"|id|seed|index|__index_level_\d+__", re.IGNORECASE)


class SimulationTable(NamedTuple):
    """The `[n, p]` parameters and `[n, size]` data that were read from a table."""

    theta: NDArray[np.float64]
    data: NDArray[np.float64]
    columns: list[str]
    """The file's columns that hold the data."""
    labels: list[str]
    """A name for each column of `data`. A column of lists, `y`, gives `y[0]`, `y[1]` and so on."""
    lacks_last_line: bool
    """Whether the last line was left out, since its parameters were not all written yet."""


def read_table(
    path: Path,
    names: Sequence[str],
    columns: Sequence[str] | None = None,
    strict: bool = True,
    size: int | None = None,
) -> SimulationTable:
    """Reads the parameters from the columns `names`, and the data from `columns`.

    By default the data are all other columns of numbers. If `strict`, a column of numbers that `columns`
    omits is refused. Empty columns are kept if the data then have `size` columns, or would otherwise have
    none.
    """
    if not path.exists():
        raise ValueError(f"There is no table {path}.")
    table = read_frame(path, names)
    if missing := [name for name in names if name not in table]:
        raise ValueError(
            f"{path} has no column for the parameter {', '.join(missing)}. "
            f"Its columns start with: {', '.join(table.columns[:12])}."
        )
    table = table.dropna(how="all")
    is_cut = bool(len(table) and table[list(names)].iloc[-1].isna().any() and unfinished_text(path))
    if is_cut:
        table = table.iloc[:-1]
        warnings.warn(f"{path.name}: Left out the last line, which is not yet whole.", stacklevel=3)
    own = {*names, *(BOOKKEEPING if ADDITION in table else ())}
    others = [name for name in table.columns if name not in own]
    reasons = {name: why for name in others if name not in (columns or ()) and (why := _no_data(table[name]))}
    empty = [name for name, why in reasons.items() if why == "empty"]
    if len(reasons) == len(others) or len(others) - len(reasons) + len(empty) == size:
        reasons = reasons if columns else {name: why for name, why in reasons.items() if name not in empty}
    found = [name for name in others if name not in reasons]
    if unlike := set(columns or found) - set(found) or (set(found) - set(columns or found) if strict else ()):
        raise ValueError(
            f"{path} has other columns than {'the tables before it' if strict else 'were asked for'}: "
            f"{', '.join(sorted(unlike)[:12])} must be in all of them or in none."
        )
    if not found:
        raise ValueError(f"{path} has the parameters, but no column of simulated data beside them.")
    if reasons and strict:
        listed = ", ".join(f"{name!r} ({why})" for name, why in reasons.items())
        warnings.warn(
            f"{path.name}: Left out of the simulated data: {listed}. To choose the columns, load the table "
            "with Simulations.add_table(path, names, columns=[...]).",
            stacklevel=3,
        )
    blocks = {name: _numbers(table[name], path) for name in columns or found}
    labels = [
        label
        for name, block in blocks.items()
        for label in ([name] if block.ndim == 1 else (f"{name}[{i}]" for i in range(block.shape[1])))
    ]
    theta = np.column_stack([_numbers(table[name], path) for name in names])
    return SimulationTable(theta, np.column_stack(list(blocks.values())), list(blocks), labels, is_cut)


def unfinished_text(path: Path) -> bytes | None:
    """The bytes of a text table that lacks a final newline, and so may still be growing. Otherwise None."""
    content = path.read_bytes() if path.suffix.lower() in (".csv", ".tsv", ".txt") and path.is_file() else b""
    return content if content.rstrip(b"\0")[-1:] not in (b"", b"\n", b"\r") else None


def _no_data(column: "pd.Series[Any]") -> str | None:
    """Why a column cannot be taken for simulated data. None if it can."""
    values = column.dropna()
    if _NAMES_THE_ROW.fullmatch(str(column.name)):
        return "bookkeeping"
    if not len(values):
        return "empty"
    if column.dtype.kind in "mM":
        return "times"
    if column.dtype.kind in "fiub" or isinstance(values.iloc[0], np.ndarray | bool):
        return None
    is_number = pd.to_numeric(values.astype(str), errors="coerce").notna()
    return None if is_number.mean() > 0.5 else "text or dates"


def _numbers(column: "pd.Series[Any]", path: Path) -> NDArray[np.float64]:
    """A column as `[n]` numbers, or as `[n, k]` if it holds lists. A missing list is a failed row."""
    try:
        if column.dtype.kind in "mM":
            raise TypeError("it holds times")
        if column.dtype != object or not any(isinstance(cell, np.ndarray) for cell in column):
            return pd.to_numeric(column).to_numpy(np.float64, na_value=np.nan)
        rows = [_flat(cell) for cell in column]
        failed = np.full(max(map(len, rows)), np.nan)
        return np.stack([failed if np.isnan(row).all() else row for row in rows])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The column {column.name} of {path} must hold numbers: {error}. "
            "Remove it, if it is not simulated data."
        ) from None


def _flat(cell: Any) -> NDArray[np.float64]:
    if isinstance(cell, np.ndarray) and cell.dtype == object and len(cell):
        return np.concatenate([_flat(part) for part in cell])
    return np.asarray(cell, dtype=np.float64).ravel()
