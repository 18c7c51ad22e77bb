"""One Parquet file of a store: a column for each parameter, the flattened data, and how each row was made."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from torchvbsl.simulation.stores.folders import Folder, Memory

DATA, SEED, CALL, DEVICE, TIMEOUT, ADDITION = "data", "seed", "_call", "_device", "_timeout", "_addition"
BOOKKEEPING = {SEED: 0, CALL: 0, DEVICE: "", TIMEOUT: 0.0, ADDITION: ""}
"""The columns that say how a row was made, each with its value for a row that was made elsewhere."""
_NUMBERS_A_GROUP = 2**20


class Provenance(NamedTuple):
    """How a fit made `n` rows. Each array is `[n]`."""

    seeds: NDArray[np.uint64]
    calls: NDArray[np.int64]
    """The first seed of the simulator's call that made each row."""
    timeouts: NDArray[np.float64]
    """The seconds after which the row's call was ended, or 0 if it returned."""
    device: str
    """The device and dtype of θ, on which a seed's random numbers depend."""


def table_of(
    name: str, names: Sequence[str], theta: NDArray[Any], data: NDArray[Any], made: Provenance | None
) -> pa.Table:
    """The addition `name` as a table, from `[n, p]` parameters and `[n, size]` data."""
    count, size = data.shape
    columns = {
        column_of(name): np.ascontiguousarray(values) for name, values in zip(names, theta.T, strict=True)
    }
    columns[DATA] = pa.LargeListArray.from_arrays(np.arange(count + 1) * size, data.ravel())
    if made is not None:
        columns |= {SEED: made.seeds.view(np.int64), CALL: made.calls, TIMEOUT: made.timeouts}
        columns[DEVICE] = pa.repeat(made.device, count)
    return _completed(pa.table(columns), name)


def encode(table: pa.Table) -> bytes:
    buffer = pa.BufferOutputStream()
    rows_a_group = max(1, _NUMBERS_A_GROUP // max(1, len(table[DATA][0])))
    pq.write_table(table, buffer, rows_a_group, use_dictionary=[DEVICE, ADDITION], write_page_checksum=True)
    return buffer.getvalue().to_pybytes()


def column_of(name: str) -> str:
    """The column of a parameter: its name, with a prefix if the store uses that name itself."""
    return f"theta.{name}" if name == DATA or name in BOOKKEEPING else name


class Part:
    """A file of rows. It holds one addition (the rows of one `append`), or several that were merged."""

    def __init__(self, folder: Folder | Memory, name: str) -> None:
        self._folder, self.name = folder, name

    @cached_property
    def columns(self) -> list[str]:
        with self._opened() as file:
            return list(file.schema_arrow.names)

    @cached_property
    def head(self) -> pa.Table:
        """A table of all the file's columns but the data."""
        with self._opened() as file:
            names = [name for name in file.schema_arrow.names if name != DATA]
            return _completed(file.read(names, use_threads=False), self.name)

    @cached_property
    def additions(self) -> dict[str, range]:
        """The range of this file's rows that each addition takes up."""
        found, start = {}, 0
        for name, rows in groupby(self.head[ADDITION].to_pylist()):
            found[name] = range(start, start := start + sum(1 for _ in rows))
        return found

    def whole(self) -> pa.Table:
        with self._opened() as file:
            return _completed(file.read(use_threads=False), self.name)

    def data(self, rows: NDArray[np.int64]) -> Iterator[tuple[NDArray[np.int64], NDArray[Any]]]:
        """Yields the data of `rows` by blocks: a block's positions in `rows`, and its `[n, size]` values."""
        with self._opened() as file:
            edges = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])
            groups = np.searchsorted(edges, rows, "right") - 1
        for group in np.unique(groups).tolist():
            with self._opened() as file:
                lists = file.read_row_group(group, [DATA], use_threads=False)[DATA].combine_chunks()
            values = lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)
            yield (places := np.flatnonzero(groups == group)), values[rows[places] - edges[group]]

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        with self._folder.open(self.name) as source:
            try:
                yield pq.ParquetFile(source, page_checksum_verification=True)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(
                    f"{self._folder} has a damaged file, {self.name}: {error}. Remove it to keep the rest."
                ) from None


def _completed(table: pa.Table, addition: str) -> pa.Table:
    """The table with all `BOOKKEEPING` columns last. Any that the table lacks get their default values."""
    columns = {name: table[name] for name in table.column_names if name not in BOOKKEEPING}
    for name, blank in (BOOKKEEPING | {ADDITION: addition}).items():
        present = name in table.column_names
        columns[name] = table[name].fill_null(blank) if present else pa.repeat(blank, table.num_rows)
    return pa.table(columns)
