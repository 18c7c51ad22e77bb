"""The files of a store's rows: listing them, merging the small ones, and reading rows across them.

Rows come in additions, each with a name that sorts by time and never changes. A checkpoint points to these
names, so it does not matter which file holds an addition.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from torchvbsl.simulation.stores.folders import Folder, Memory
from torchvbsl.simulation.stores.parts import ADDITION, BOOKKEEPING, DATA, SEED, Part, column_of, encode

_OWN_NAME = re.compile(r"\d{20}-.*\.parquet")
_SMALL_BYTES, _MOST_SMALL_FILES, _MERGED_BYTES = 2**20, 32, 2**23
_ATTEMPTS = 20
"""How often a read is tried again, since another process may merge a file away after it was listed."""


class Files:
    """The Parquet files in a folder. `names()` gives the parameters' names, once the store has any."""

    def __init__(self, folder: Folder | Memory, names: Callable[[], list[str]]) -> None:
        self._folder, self._names = folder, names
        self._parts: dict[str, Part] = {}
        self._added = 0

    def own_parts(self) -> list[Part]:
        """The files that a store wrote, judged by their names."""
        return [self._part(name) for name in self._folder.names() if _OWN_NAME.fullmatch(name)]

    def additions(self, poll: Callable[[], None] = lambda: None) -> dict[str, Part]:
        """The file of each addition, oldest first. It calls `poll` before it opens each file."""
        self._merge_small_files(poll)
        for _ in range(_ATTEMPTS):
            with suppress(FileNotFoundError):
                return self._listed(poll)
        return self._listed(poll)

    def add(self, table: pa.Table) -> None:
        self._folder.write(table[ADDITION][0].as_py(), encode(table))
        if self._added % _MOST_SMALL_FILES == 0:
            self._merge_small_files()
        self._added += 1

    def withdraw(self, addition: str) -> None:
        """Takes an addition's rows out of the store."""
        self._rewrite([self.additions()[addition]], {addition})

    def _part(self, name: str) -> Part:
        return self._parts.get(name) or Part(self._folder, name)

    def _listed(self, poll: Callable[[], None]) -> dict[str, Part]:
        found, needed = dict[str, Part](), {DATA, SEED, *map(column_of, self._names())}
        self._parts = {name: self._part(name) for name in self._folder.names() if name.endswith(".parquet")}
        for name, part in self._parts.items():
            poll()
            if _holds(part, needed):
                found |= dict.fromkeys(part.additions, part)
            else:
                warnings.warn(
                    f"{self._folder} holds {name}, which is not a file of its rows and is left out. "
                    "Move it elsewhere, and load it with add_table if it holds simulations.",
                    stacklevel=2,
                )
        return dict(sorted(found.items()))

    def _merge_small_files(self, poll: Callable[[], None] = lambda: None) -> None:
        """Merges the small files once there are many. A store that cannot be written is left as it is."""
        parts = self.own_parts()
        sizes = [self._folder.size(part.name) for part in parts] if len(parts) > _MOST_SMALL_FILES else []
        small = [(part, size) for part, size in zip(parts, sizes, strict=False) if size < _SMALL_BYTES]
        if len(small) <= _MOST_SMALL_FILES:
            return
        bundles = np.cumsum([size for _, size in small]) // _MERGED_BYTES
        with suppress(OSError):
            for bundle in np.unique(bundles):
                poll()
                self._rewrite([small[place][0] for place in np.flatnonzero(bundles == bundle)], set())

    def _rewrite(self, parts: list[Part], unwanted: set[str]) -> None:
        """Merges these files into one, without the `unwanted` additions.

        The old files are removed last, so a kill may leave rows twice, but loses none.
        """
        tables, read, seen = [], [], set(unwanted)
        columns = [*map(column_of, self._names()), DATA, *BOOKKEEPING]
        for part in parts:
            table = part.whole()
            if table.column_names == columns:
                owners = table[ADDITION].to_pylist()
                is_new = [owner not in seen for owner in owners]
                tables.append(table if all(is_new) else table.filter(is_new))
                read.append(part)
                seen.update(owners)
        if any(table.num_rows for table in tables):
            merged = pa.concat_tables(tables, promote_options="permissive")
            name = f"{read[0].name[:20]}-merged-{self._folder.new_name()}.parquet"
            self._folder.write(name, encode(merged.combine_chunks()))
        for part in read:
            self._folder.remove(part.name)


class Contents:
    """The rows of some additions, numbered in that order. Their data stay on disk until they are read."""

    def __init__(self, files: Files, located: dict[str, Part], additions: Sequence[str]) -> None:
        self._files, self.additions = files, list(additions)
        self._locate(located)
        starts = np.cumsum([0, *(part.head.num_rows for part in self._parts)])
        self._numbers, self._heads = starts[self._owners] + self._rows, [part.head for part in self._parts]

    def __len__(self) -> int:
        return len(self._rows)

    def column(self, name: str) -> NDArray[Any]:
        """The `[n]` values of a parameter's column, or of one of the `BOOKKEEPING` columns."""
        pieces = [head[name].to_numpy() for head in self._heads]
        return np.concatenate(pieces or [np.array([BOOKKEEPING.get(name, 0.0)])])[self._numbers]

    def theta(self, names: Sequence[str]) -> NDArray[np.float64]:
        columns = [self.column(column_of(name)) for name in names]
        return np.column_stack(columns) if columns else np.zeros((0, 0))

    def blocks(self, rows: NDArray[np.int64]) -> Iterator[tuple[NDArray[np.int64], NDArray[Any]]]:
        """Yields the data of `rows` by blocks: a block's positions in `rows`, and its `[n, size]` values."""
        left, attempts = np.ones(len(rows), dtype=bool), 0
        while left.any():
            owners = self._owners[rows]
            owner = owners[left.argmax()]
            places = np.flatnonzero(left & (owners == owner))
            try:
                for within, data in self._parts[owner].data(self._rows[rows[places]]):
                    left[places[within]] = False
                    yield places[within], data
            except FileNotFoundError:
                if (attempts := attempts + 1) > _ATTEMPTS:
                    raise
                self._locate(self._files.additions())

    def data(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """The `[n, size]` data of `rows`, which must not be empty."""
        places, blocks = zip(*self.blocks(rows), strict=True)
        return np.concatenate(blocks)[np.concatenate(places).argsort()]

    def _locate(self, located: dict[str, Part]) -> None:
        """Finds the file that now holds each row, and the row's position in that file."""
        if missing := [name for name in self.additions if name not in located]:
            raise ValueError(f"The rows of {missing[0]} were removed from the store while it was in use.")
        numbers = {part: n for n, part in enumerate(dict.fromkeys(located[a] for a in self.additions))}
        spans = np.array(
            [(numbers[part := located[a]], (r := part.additions[a]).start, len(r)) for a in self.additions],
            dtype=np.int64,
        ).reshape(-1, 3)
        owners, starts, counts = spans.T
        self._parts, self._owners = list(numbers), owners.repeat(counts)
        self._rows = np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)


def _holds(part: Part, columns: set[str]) -> bool:
    """Whether the file has these columns. Damage is an error only in a file that the store wrote."""
    try:
        return columns <= set(part.columns)
    except (ValueError, IsADirectoryError):
        if _OWN_NAME.fullmatch(part.name):
            raise
        return False
