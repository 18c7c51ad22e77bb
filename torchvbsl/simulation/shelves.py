"""Where the files of a `Simulations` lie: in a folder, or in memory."""

import os
import secrets
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock

from torchvbsl.atomic import write_atomically


class Memory:
    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}

    def __str__(self) -> str:
        return "The store"

    def new_name(self) -> str:
        """The same whenever the same rows are added again, so that a checkpoint can point to it."""
        return f"{len(self._files):020}-"

    def names(self) -> list[str]:
        return sorted(self._files)

    def holds(self, name: str) -> bool:
        return name in self._files

    def open(self, name: str) -> pa.NativeFile:
        return pa.BufferReader(self._files[name])

    def write(self, name: str, content: bytes) -> None:
        self._files[name] = content

    def locked(self) -> AbstractContextManager[Any]:
        return nullcontext()


class Folder:
    """Readers of Parquet skip the names that start with a dot or an underscore, as all but the rows' do."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise ValueError(f"A store is a folder, but {path} is a file. To load a table, use add_table.")
        path.mkdir(parents=True, exist_ok=True)
        self._path = path.absolute()

    def __str__(self) -> str:
        return f"The store {self._path}"

    def new_name(self) -> str:
        return f"{time.time_ns():020}-{secrets.token_hex(4)}"

    def names(self) -> list[str]:
        return sorted(name for name in os.listdir(self._path) if not name.startswith("."))

    def holds(self, name: str) -> bool:
        return (self._path / name).exists()

    def open(self, name: str) -> pa.NativeFile:
        return pa.OSFile(str(self._path / name))

    def write(self, name: str, content: bytes) -> None:
        write_atomically(self._path / name, content)

    def locked(self) -> AbstractContextManager[Any]:
        return FileLock(self._path / ".lock")
