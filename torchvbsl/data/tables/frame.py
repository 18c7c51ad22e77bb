"""A file as a pandas table, for callers that know some of its columns and have no keys to set."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchvbsl.data.tables.cells import GAPS, shown
from torchvbsl.data.tables.errors import TableError
from torchvbsl.data.tables.numbers import find_decimal_mark, parse_column
from torchvbsl.data.tables.rows import TextRows, read_rows
from torchvbsl.data.tables.table import Table, find_table

_TRUTH = {"true": 1.0, "false": 0.0}


def read_frame(path: Path, names: Sequence[str]) -> pd.DataFrame:
    """Reads Parquet, or a text table or workbook whose header is the first row that has all the `names`.

    Columns of numbers are float64 with NaN for a gap, and others stay text. The row labels that pandas and
    R write are dropped. A name that is missing is looked for in any letter case.
    """
    notes: list[str] = []
    try:
        is_parquet = path.suffix.lower() == ".parquet" or path.is_dir()
        frame = _read_parquet(path) if is_parquet else _frame(read_rows(path), names, notes)
    except TableError as error:
        raise ValueError(
            f"{path} cannot be read as a table: {error.cause} It should be Parquet, or CSV with a header, "
            "commas between the cells, points for decimals, and nothing but a number or a gap in a cell."
        ) from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from None
    for note in notes:
        warnings.warn(f"{path.name}: {note.partition(' To keep')[0]}", stacklevel=2)
    frame.columns = frame.columns.astype(str).str.strip()
    for name in set(names) - set(frame.columns):
        alike = [
            label for label in frame.columns if label.casefold() == name.casefold() and label not in names
        ]
        frame = frame.rename(columns={alike[0]: name}) if len(alike) == 1 else frame
    return frame.drop(columns="Unnamed: 0", errors="ignore")


def _read_parquet(path: Path) -> pd.DataFrame:
    """Reads a Parquet file or a folder of parts, with any pandas index as ordinary columns."""
    schema = pq.ParquetDataset(path).schema
    # Arrow cannot read a null into a list of fixed size, which is how Polars writes a failed row.
    fields = [field.with_type(_of_any_size(field.type)) for field in schema]
    return pq.read_table(path, schema=pa.schema(fields)).flatten().to_pandas(ignore_metadata=True)


def _of_any_size(kind: pa.DataType) -> pa.DataType:
    return pa.large_list(_of_any_size(kind.value_type)) if pa.types.is_fixed_size_list(kind) else kind


def _frame(rows: TextRows, names: Sequence[str], notes: list[str]) -> pd.DataFrame:
    wanted = {name.casefold() for name in names}
    heads = ({cell.strip().casefold() for cell in row} for row in rows.cells[:500])
    top = next((index for index, cells in enumerate(heads) if wanted <= cells), None)
    if top is not None and not any("".join(row).strip() for row in rows.cells[top + 1 :]):
        return pd.DataFrame(columns=[name for name in rows.cells[top] if name.strip()], dtype=np.float64)
    table = find_table(rows, None if top is None else rows.lines[top], list(names), GAPS, False, notes)
    kept = [index for index, name in enumerate(table.names) if name or not _is_unasked(table, index)]
    labels = pd.Index([table.label(index) for index in kept])
    if labels.has_duplicates:
        raise ValueError(f"Several columns are named {shown(labels[labels.duplicated()][0])}. Rename them.")
    mark = find_decimal_mark(table, [], rows.separator)
    return pd.DataFrame({table.label(index): _column(table, index, mark) for index in kept})


def _is_unasked(table: Table, index: int) -> bool:
    """Whether a column without a name holds the row labels or is empty."""
    return (index == 0 and any(table.names)) or not "".join(table.column(index)).strip()


def _column(table: Table, index: int, mark: str) -> Any:
    if table.looks[index] in ("number", "gap"):
        return parse_column(table, index, mark, GAPS, finite=False)
    cells = table.column(index)
    words = [cell.strip().casefold() for cell in cells]
    return [_TRUTH.get(word, np.nan) for word in words] if set(words) <= GAPS | set(_TRUTH) else cells
