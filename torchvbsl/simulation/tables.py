"""A table of simulations that were made elsewhere, as Parquet, CSV or a workbook."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchvbsl.tabular.frame import read_frame

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".zip", ".gz")
_BOOKKEEPING = r"(?i)|id|seed|index"


def read_table(
    path: Path, names: Sequence[str], columns: Sequence[str] | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64], list[str]]:
    """`[n, p]` from the columns with those names, `[n, size]` from the others, and the others' names.

    The others are in the file's order, unless `columns` lists them.
    """
    if not path.is_file():
        raise ValueError(f"There is no table {path}.")
    table = read_frame(path, names)
    if missing := [name for name in names if name not in table]:
        raise ValueError(
            f"{path} has no column for the parameter {', '.join(missing)}. "
            f"Its columns start with: {', '.join(table.columns[:12])}."
        )
    table = table.dropna(how="all")
    others = [name for name in table.columns[~table.columns.str.fullmatch(_BOOKKEEPING)] if name not in names]
    if not others:
        raise ValueError(f"{path} has the parameters, but no column of simulated data beside them.")
    if columns is not None and sorted(columns) != sorted(others):
        raise ValueError(
            f"{path} has other columns than the tables before it: "
            f"{', '.join(sorted(set(columns) ^ set(others))[:12])} must be in all of them or in none."
        )
    others = list(columns or others)
    theta, data = (np.column_stack([_numbers(table[c], path) for c in group]) for group in (names, others))
    return theta, data, others


def _numbers(column: "pd.Series[Any]", path: Path) -> NDArray[np.float64]:
    """A column of lists, as a store has, counts as several."""
    try:
        if len(column) and isinstance(column.iloc[0], np.ndarray):
            return np.stack(column.tolist()).astype(np.float64)
        return pd.to_numeric(column).to_numpy(np.float64, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The column {column.name} of {path} must hold numbers: {error}. "
            "Remove it, if it is not simulated data."
        ) from None
