"""Simulations that outlast a fit."""

import hashlib
import json
import math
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
from torchvbsl.simulation.arrays import as_numbers
from torchvbsl.simulation.parts import Part, encode
from torchvbsl.simulation.shelves import Folder, Memory
from torchvbsl.simulation.tables import read_table

VERSION = 1
FORMAT = "torchvbsl.simulations"
_FACTS = "_store.json"


class Simulations:
    """An append-only store of θ and what the simulator returned: a folder of Parquet files, or in memory.

    Each addition is a new file that appears in one step, so several processes may add at once, and a kill
    spoils nothing. `keep="summaries"` makes a new store hold the summaries in place of the raw output.
    """

    def __init__(self, path: str | PathLike[str] | None = None, keep: str | None = None) -> None:
        if keep is not None:
            check_choice("keep", keep, ("data", "summaries"))
        self._shelf = Memory() if path is None else Folder(Path(path).expanduser())
        self._parts: dict[str, Part] = {}
        self._facts: dict[str, Any] = {}
        if (
            not self.facts
            and any(name.endswith(".parquet") for name in self._shelf.names())
            and not self.facts
        ):
            raise ValueError(f"{path} holds Parquet files, but is no store. Load each with add_table.")
        self.keep: str = self.facts.get("keep", keep or "data")
        if keep not in (None, self.keep):
            raise ValueError(
                f"{self} was made with keep={self.keep!r}. For keep={keep!r}, use another folder."
            )

    def __str__(self) -> str:
        return str(self._shelf)

    def __repr__(self) -> str:
        return f"Simulations(rows={len(self)}, names={self.names}, shape={self.shape}, keep={self.keep!r})"

    def __len__(self) -> int:
        return sum(map(len, self.parts()))

    @property
    def facts(self) -> dict[str, Any]:
        """What all rows share. Empty until the first is added."""
        if not self._facts and self._shelf.holds(_FACTS):
            self._facts = self._read_facts()
        return self._facts

    @property
    def names(self) -> list[str]:
        return list(self.facts.get("names", []))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one data set."""
        return tuple(self.facts.get("shape", ()))

    @property
    def dtype(self) -> torch.dtype:
        """Of the first data that were added. Whole numbers are stored as floats, so that a row can fail."""
        return getattr(torch, self.facts.get("dtype", "float64"))

    @property
    def theta(self) -> Tensor:
        """`[n, p]` in float64, oldest first."""
        blocks = [part.theta(self.names) for part in self.parts()]
        return torch.from_numpy(np.concatenate(blocks or [np.zeros((0, len(self.names)))]))

    @property
    def data(self) -> Tensor:
        """`[n, ...]`. A failed simulation is all NaN."""
        blocks = [block for part in self.parts() for block in part.data()]
        return torch.from_numpy(np.concatenate(blocks or [np.zeros(0)])).reshape(-1, *self.shape)

    def parts(self, tick: Callable[[], None] = lambda: None) -> list[Part]:
        """The files of rows as they stand now, oldest first. It calls `tick` before it opens each."""
        names = [name for name in self._shelf.names() if name.endswith(".parquet")]
        for name in names:
            if name not in self._parts:
                tick()
                self._parts[name] = Part(self._shelf, name)
        self._parts = {name: self._parts[name] for name in names}
        return list(self._parts.values())

    def to_pandas(self) -> pd.DataFrame:
        """A column for each parameter, then `x_0`, `x_1`, ... for the flattened data."""
        theta, data = self.theta.numpy(), self.data.numpy()
        size = math.prod(self.shape) if self.facts else 0
        columns = [*self.names, *(f"x_{index}" for index in range(size))]
        return pd.DataFrame(np.hstack([theta, data.reshape(len(data), size)[: len(theta)]]), columns=columns)

    def add(self, theta: Any, data: Any, names: Sequence[str] | None = None) -> None:
        """Rows made elsewhere: `[n, p]` and `[n, ...]`. A DataFrame's columns, or `names`, name θ's."""
        names = list(map(str, theta.columns)) if names is None and hasattr(theta, "columns") else names
        self.append(as_numbers(theta, "theta"), as_numbers(data, "data"), names)

    def add_table(self, path: str | PathLike[str], names: Sequence[str] | None = None) -> int:
        """Adds a CSV or Parquet file, and returns how many rows were new. `names` are the parameters'.

        Rows that came from the same file before are skipped, so a file that grows can be added again.
        """
        if not (names := names or self.names):
            raise ValueError("The store is empty, so add_table needs the parameters' names.")
        file = Path(path).expanduser()
        theta, data, columns = read_table(file, names, self.facts.get("columns"))
        origin = hashlib.sha256(bytes(file.resolve())).hexdigest()[:16]
        if earlier := [part for part in self.parts() if part.name.endswith(f"{origin}.parquet")]:
            ours = [self.names[index] for index in self.columns_for(names)]
            known = np.concatenate([part.theta(ours) for part in earlier])
            new = ~_counted(theta).isin(_counted(known))
            theta, data = theta[new], data[new]
        self.append(torch.from_numpy(theta), torch.from_numpy(data), names, origin=origin)
        if len(theta) and "columns" not in self.facts:
            self.note(columns=columns)
        return len(theta)

    def append(
        self,
        theta: Tensor,
        data: Tensor,
        names: Sequence[str] | None,
        seeds: NDArray[np.uint64] | None = None,
        origin: str = "",
    ) -> None:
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
            self.note(names=names, shape=list(data.shape[1:]), dtype=str(data.dtype).removeprefix("torch."))
        self.require_shape(data.shape[1:])
        ordered = theta.cpu().double().numpy()[:, np.argsort(self.columns_for(names))]
        stored = data.to("cpu", torch.float32 if self.dtype == torch.float32 else torch.float64)
        content = encode(self.names, ordered, stored.reshape(len(data), -1).numpy(), seeds)
        self._shelf.write(f"{self._shelf.new_name()}{origin}.parquet", content)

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
        """Axes of length 1 may differ, and a table's flat rows fit any shape of their size."""
        ours, theirs = ([size for size in sizes if size != 1] for sizes in (self.shape, shape))
        flat = min(len(ours), len(theirs)) <= 1 and math.prod(ours) == math.prod(theirs)
        if self.facts and ours != theirs and not flat:
            raise ValueError(
                f"{self} holds {self.keep} of shape {self.shape}, but these have shape {tuple(shape)}. "
                "They are from another simulator, so give them a store of their own."
            )

    def note(self, **facts: Any) -> None:
        """Records the facts that no process has recorded yet."""
        with self._shelf.locked():
            known = self._read_facts() if self._shelf.holds(_FACTS) else {}
            self._facts = {"format": FORMAT, "version": VERSION, "keep": self.keep} | facts | known
            self._shelf.write(_FACTS, json.dumps(self._facts, indent=1).encode())

    def _read_facts(self) -> dict[str, Any]:
        with self._shelf.open(_FACTS) as file:
            try:
                facts = json.loads(file.read())
            except ValueError:
                raise ValueError(f"{self} has a damaged {_FACTS}. Load its files with add_table.") from None
        if facts["version"] > VERSION:
            raise ValueError(
                f"{self} has format version {facts['version']}, and this torchvbsl reads up to version "
                f"{VERSION}. Upgrade torchvbsl."
            )
        return facts


def _numbered(count: int) -> list[str]:
    """The names that a prior without any gives."""
    return ["theta"] if count == 1 else [f"theta_{index}" for index in range(count)]


def _counted(theta: NDArray[np.float64]) -> pd.MultiIndex:
    """Each row, with how many like it came before."""
    keys = pd.util.hash_pandas_object(pd.DataFrame(theta), index=False)
    return pd.MultiIndex.from_arrays([keys, keys.groupby(keys).cumcount()])
