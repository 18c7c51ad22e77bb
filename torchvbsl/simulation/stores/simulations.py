"""Simulations that outlast a fit."""

import hashlib
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.arguments import check_choice
from torchvbsl.data.arrays import as_numbers
from torchvbsl.simulation.stores.copies import are_among, are_copies, row_keys
from torchvbsl.simulation.stores.files import Contents, Files
from torchvbsl.simulation.stores.folders import Folder, Memory
from torchvbsl.simulation.stores.parts import ADDITION, BOOKKEEPING, DATA, Provenance, table_of
from torchvbsl.simulation.stores.tables import read_table, unfinished_text

VERSION = 1
FORMAT = "torchvbsl.simulations"
_FACTS = "_store.json"
_UNFINISHED = re.compile(r"-unfinished-(\d+)-(\w{16})")
"""The mark on the addition of a table's last line that had no newline: the file's length and hash then."""


class Simulations:
    """An append-only store of θ and what the simulator returned: a folder of Parquet files, or in memory.

    Each addition is a new file that appears in one step, so several processes may add at once, and a kill
    spoils nothing. Small files are merged later. `keep="summaries"` makes a new store hold the summaries in
    place of the raw output.
    """

    needs_checking = True
    """Whether a fit must test that its simulator made the rows."""

    def __init__(self, path: str | PathLike[str] | None = None, keep: str | None = None) -> None:
        if keep is not None:
            check_choice("keep", keep, ("data", "summaries"))
        self._folder = Memory() if path is None else Folder(Path(path).expanduser())
        self._facts: dict[str, Any] = {}
        self._files = Files(self._folder, lambda: self.names)
        has_files = any(name.endswith(".parquet") for name in self._folder.names())
        if has_files and not self.facts:
            self._facts = self._recovered_facts(keep)
        self.keep: str = self.facts.get("keep", keep or "data")
        if keep not in (None, self.keep):
            raise ValueError(
                f"{self} was made with keep={self.keep!r}. For keep={keep!r}, use another folder."
            )

    def __str__(self) -> str:
        return str(self._folder)

    def __repr__(self) -> str:
        return f"Simulations(rows={len(self)}, names={self.names}, shape={self.shape}, keep={self.keep!r})"

    def __len__(self) -> int:
        return len(self.contents())

    @property
    def facts(self) -> dict[str, Any]:
        """The record of what all rows share, such as names and shape. It is empty until a row is added."""
        if not self._facts:
            self._facts = self._read_facts()
        return self._facts

    @property
    def names(self) -> list[str]:
        return list(self.facts.get("names", []))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one data set."""
        return tuple(self.facts.get("shape", ()))

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the first data added. Whole numbers are stored as floats, so that a row can be NaN."""
        return getattr(torch, self.facts.get("dtype", "float64"))

    @property
    def theta(self) -> Tensor:
        """The parameters, `[n, p]` in float64, oldest first."""
        return torch.from_numpy(self.contents().theta(self.names))

    @property
    def data(self) -> Tensor:
        """The simulated data, `[n, ...]`. A failed simulation is all NaN."""
        contents = self.contents()
        values = contents.data(np.arange(len(contents))) if len(contents) else np.zeros(0)
        return torch.from_numpy(values).reshape(-1, *self.shape)

    @property
    def labels(self) -> list[str] | None:
        """The name of each number in a flattened data set, if the rows came with names."""
        labels = self.facts.get("labels") or self.facts.get("columns")
        return labels if labels and len(labels) == math.prod(self.shape) else None

    def contents(
        self, poll: Callable[[], None] = lambda: None, first: Sequence[str] = (), others: bool = True
    ) -> Contents:
        """The current rows: the additions named in `first`, and then, with `others`, the rest by age."""
        located = self._files.additions(poll)
        if missing := [name for name in first if name not in located]:
            raise ValueError(
                f"{self} lacks rows that the checkpoint points to, such as {missing[0]}. "
                "Pass the store that the run began with, or choose another run_dir."
            )
        return Contents(self._files, located, list(dict.fromkeys([*first, *(located if others else ())])))

    def to_pandas(self) -> pd.DataFrame:
        """A column for each parameter, then `x_0`, `x_1`, ... for the flattened data."""
        theta, data = self.theta.numpy(), self.data.numpy()
        size = math.prod(self.shape) if self.facts else 0
        columns = [*self.names, *(f"x_{index}" for index in range(size))]
        return pd.DataFrame(np.hstack([theta, data.reshape(len(data), size)[: len(theta)]]), columns=columns)

    def add(self, theta: Any, data: Any, names: Sequence[str] | None = None) -> None:
        """Adds rows made elsewhere: `[n, p]` and `[n, ...]`. A DataFrame's columns are matched by name."""
        names = list(map(str, theta.columns)) if names is None and hasattr(theta, "columns") else names
        if hasattr(theta, "iloc") and hasattr(data, "iloc") and set(theta.index) == set(data.index):
            data = data if theta.index.equals(data.index) else data.loc[theta.index]
        has_names = hasattr(data, "columns") and all(isinstance(name, str) for name in data.columns)
        labels = list(data.columns) if has_names else None
        self.append(as_numbers(theta, "theta"), as_numbers(data, "data"), names, labels)

    def add_table(
        self,
        path: str | PathLike[str],
        names: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
    ) -> int:
        """Adds a CSV or Parquet table, and returns how many rows were new.

        `names` are the parameters' columns, and `columns` the data's, by default all others with numbers.
        Rows that the store has already are skipped, so a file that grows can be added again.
        """
        if not (names := names or self.names):
            raise ValueError("The store is empty, so add_table needs the parameters' names.")
        file = Path(path).expanduser()
        size, text = file.exists() and file.stat().st_size, unfinished_text(file)
        table = read_table(file, names, columns or self.facts.get("columns"), strict=columns is None)
        self._withdraw_lines_that_grew(file)
        theta, data = (torch.from_numpy(values) for values in (table.theta, table.data))
        origin = f"{_digest(os.fsencode(file.name))}-{_digest(bytes(file.resolve()))}"
        new = ~self._holds(theta, self._in_own_order(data, table.labels), names, origin)
        is_last = torch.arange(len(theta), device="cpu") == len(theta) - 1
        new &= ~is_last | (file.stat().st_size == size)  # A line that grew while it was read must wait.
        unfinished = is_last & (text is not None and not table.lacks_last_line)
        for rows, mark in ((new & ~unfinished, ""), (new & unfinished, _mark(text or b""))):
            self.append(theta[rows], data[rows], names, table.labels, suffix=mark + origin)
        if new.any() and "columns" not in self.facts:
            self.note(columns=table.columns)
        return int(new.sum())

    def _withdraw_lines_that_grew(self, file: Path) -> None:
        """Takes out the rows of this file's earlier last lines that turn out to have been half written."""
        marked = {name: found for name in self._files.additions() if (found := _UNFINISHED.search(name))}
        content = file.read_bytes() if marked and file.is_file() else b""
        for name, found in marked.items():
            length = int(found[1])
            if (
                content[length : length + 1] not in (b"", b"\r", b"\n")
                and _digest(content[:length]) == found[2]
            ):
                self._files.withdraw(name)

    def _holds(self, theta: Tensor, data: Tensor, names: Sequence[str], origin: str) -> Tensor:
        """Whether each of a table's rows is stored already, from this file or a copy of the same name."""
        contents, keys = self.contents(), row_keys(theta.numpy())
        stored = row_keys(
            contents.theta([self.names[i] for i in self.columns_for(names)] if self.facts else [])
        )
        if not len(rows := np.flatnonzero(np.isin(stored, keys))):
            return torch.zeros(len(theta), dtype=torch.bool, device="cpu")
        self.require_shape(data.shape[1:])
        values = np.concatenate([contents.data(rows), self._as_stored(data)])
        keys, results = np.concatenate([stored[rows], keys]), row_keys(values)
        additions = contents.column(ADDITION)[rows].astype(str)
        has_its_name, has_its_path = (np.char.find(additions, part) >= 0 for part in origin.split("-"))
        earlier, now = np.split(keys ^ (results * np.uint64(3)), [len(rows)])
        copied = are_copies(keys, results, ~np.isnan(values).all(1))[len(rows) :]
        return torch.from_numpy(
            are_among(now, earlier[has_its_path]) | (copied & are_among(now, earlier[has_its_name]))
        )

    def _in_own_order(self, data: Tensor, labels: Sequence[str] | None) -> Tensor:
        """The data with their columns in the store's order, if both have names."""
        if labels is None or self.labels is None or list(labels) == self.labels:
            return data
        if sorted(labels) != sorted(self.labels):
            raise ValueError(
                f"{self} holds data named {', '.join(self.labels[:12])}, but these are "
                f"{', '.join(labels[:12])}. Use its names, or another store."
            )
        return data.reshape(len(data), -1)[:, pd.Index(labels).get_indexer(self.labels)]

    def _as_stored(self, data: Tensor) -> NDArray[Any]:
        dtype = torch.float32 if self.dtype == torch.float32 else torch.float64
        return data.to("cpu", dtype).reshape(len(data), -1).numpy()

    def append(
        self,
        theta: Tensor,
        data: Tensor,
        names: Sequence[str] | None,
        labels: Sequence[str] | None = None,
        made: Provenance | None = None,
        suffix: str = "",
    ) -> None:
        """Adds rows, with θ's columns in `names` and the data's in `labels`. `suffix` ends the file name."""
        if theta.ndim == 1 and len(self.names or names or "p") == 1:
            theta = theta[:, None]
        if theta.ndim != 2 or data.ndim == 0 or len(data) != len(theta):
            raise ValueError(
                "theta must be [n, p] and data [n, ...], with one row for each simulation, "
                f"not {list(theta.shape)} and {list(data.shape)}."
            )
        if not theta.isfinite().all():
            raise ValueError(f"Row {int((~theta.isfinite()).any(1).int().argmax())} of theta is not finite.")
        if not len(theta):
            return
        names = _numbered(theta.shape[1]) if names is None else list(names)
        if len(set(names)) != theta.shape[1] or len(names) != theta.shape[1]:
            raise ValueError(
                f"theta has {theta.shape[1]} columns, which need as many distinct names: {names}."
            )
        if not self.facts:
            dtype = str(data.dtype).removeprefix("torch.")
            self.note(names=names, shape=list(data.shape[1:]), dtype=dtype, labels=labels and list(labels))
        self.require_shape(data.shape[1:])
        ordered = theta.cpu().double().numpy()[:, np.argsort(self.columns_for(names))]
        name, stored = f"{self._folder.new_name()}{suffix}.parquet", self._in_own_order(data, labels)
        self._files.add(table_of(name, self.names, ordered, self._as_stored(stored), made))

    def columns_for(self, names: Sequence[str]) -> list[int]:
        """Which of θ's columns holds each of `names`: by name, or by place if either side has no names."""
        ours = self.names or list(names)
        if sorted(names) == sorted(ours):
            return [ours.index(name) for name in names]
        if len(names) == len(ours) and _numbered(len(ours)) in (list(names), ours):
            return list(range(len(ours)))
        raise ValueError(
            f"{self} holds the parameters {', '.join(ours)}, but these are {', '.join(names)}. "
            "Use its names, or another store."
        )

    def require_shape(self, shape: Sequence[int]) -> None:
        """Refuses another shape than the store's. Axes of length 1 may differ, and either may be flat."""
        ours, theirs = ([size for size in sizes if size != 1] for sizes in (self.shape, shape))
        flat = min(len(ours), len(theirs)) <= 1 and math.prod(ours) == math.prod(theirs)
        if self.facts and ours != theirs and not flat:
            raise ValueError(
                f"{self} holds {self.keep} of shape {self.shape}, but these have shape {tuple(shape)}. "
                "They are from another simulator, so give them a store of their own."
            )

    def note(self, **facts: Any) -> None:
        """Records the facts that no process has recorded yet."""
        with self._folder.locked():
            known = self._read_facts() or self._facts
            self._facts = {"format": FORMAT, "version": VERSION, "keep": self.keep} | facts
            self._facts |= known
            self._folder.write(_FACTS, json.dumps(self._facts, indent=1).encode())

    def _recovered_facts(self, keep: str | None) -> dict[str, Any]:
        """The facts as far as the files show them, for a store that has lost its own record."""
        if not (parts := self._files.own_parts()):
            raise ValueError(f"{self} holds Parquet files, but no store's. Load the folder with add_table.")
        warnings.warn(
            f"{self} has no usable {_FACTS}. Its rows are read as flat {keep or 'data'}, without labels.",
            stacklevel=3,
        )
        first = next(parts[0].data(np.zeros(1, dtype=np.int64)))[1]
        names = [name.removeprefix("theta.") for name in parts[0].columns if name not in (DATA, *BOOKKEEPING)]
        return {"keep": keep or "data", "names": names, "shape": [first.shape[1]], "dtype": str(first.dtype)}

    def _read_facts(self) -> dict[str, Any]:
        """The record of the facts, which is empty if its file is missing or damaged."""
        try:
            with self._folder.open(_FACTS) as file:
                facts = json.loads(file.read())
        except (FileNotFoundError, ValueError):
            return {}
        if not isinstance(facts, dict) or "version" not in facts:
            return {}
        if facts["version"] > VERSION:
            raise ValueError(
                f"{self} has format version {facts['version']}, and this torchvbsl reads up to version "
                f"{VERSION}. Upgrade torchvbsl."
            )
        return facts


class SharedSimulations(Simulations):
    """A new store that the fits of one simulator share, so that none of them needs to test its rows."""

    needs_checking = False


def _numbered(count: int) -> list[str]:
    """The default names of the parameters, which a prior without names gives them."""
    return ["theta"] if count == 1 else [f"theta_{index}" for index in range(count)]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _mark(content: bytes) -> str:
    return f"-unfinished-{len(content)}-{_digest(content)}-"
