"""One Parquet file of rows: a column for each parameter, the flattened data as a list, and the seed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from torchvbsl.simulation.shelves import Folder, Memory

DATA, SEED = "data", "seed"
_NUMBERS_A_GROUP = 2**20


def encode(
    names: Sequence[str], theta: NDArray[Any], data: NDArray[Any], seeds: NDArray[Any] | None
) -> bytes:
    """From `[n, p]`, `[n, size]` and `[n]`."""
    count, size = data.shape
    columns = {
        column_of(name): np.ascontiguousarray(values) for name, values in zip(names, theta.T, strict=True)
    }
    columns[DATA] = pa.LargeListArray.from_arrays(np.arange(count + 1) * size, data.ravel())
    columns[SEED] = pa.nulls(count, pa.int64()) if seeds is None else seeds.view(np.int64)
    buffer = pa.BufferOutputStream()
    rows_a_group = max(1, _NUMBERS_A_GROUP // size)
    pq.write_table(pa.table(columns), buffer, rows_a_group, use_dictionary=False, write_page_checksum=True)
    return buffer.getvalue().to_pybytes()


def column_of(name: str) -> str:
    return f"theta.{name}" if name in (DATA, SEED) else name


class Part:
    def __init__(self, shelf: Folder | Memory, name: str) -> None:
        self._shelf, self.name = shelf, name
        with self._opened() as file:
            groups = [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)]
        self._edges = np.cumsum([0, *groups])

    def __len__(self) -> int:
        return int(self._edges[-1])

    def theta(self, names: Sequence[str]) -> NDArray[np.float64]:
        with self._opened() as file:
            table = file.read([column_of(name) for name in names], use_threads=False)
        return np.column_stack([column.to_numpy() for column in table.columns])

    def seeds(self) -> NDArray[np.int64]:
        """0 for a row that was made elsewhere."""
        with self._opened() as file:
            return file.read([SEED], use_threads=False)[SEED].fill_null(0).to_numpy()

    def data(self, rows: NDArray[np.int64] | None = None) -> Iterator[NDArray[Any]]:
        """Blocks `[n, size]` of the rows with those rising numbers, so that memory holds one at a time."""
        rows = np.arange(len(self)) if rows is None else rows
        groups = np.searchsorted(self._edges, rows, "right") - 1
        for group in np.unique(groups).tolist():
            with self._opened() as file:
                lists = file.read_row_group(group, [DATA], use_threads=False)[DATA].combine_chunks()
            values = lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)
            yield values[rows[groups == group] - self._edges[group]]

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        with self._shelf.open(self.name) as source:
            try:
                yield pq.ParquetFile(source, page_checksum_verification=True)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(
                    f"{self._shelf} has a damaged file, {self.name}: {error}. Remove it to keep the rest."
                ) from None
