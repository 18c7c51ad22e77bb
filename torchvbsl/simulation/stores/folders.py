"""Where the files of a `Simulations` lie: in a folder, or in memory."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock

from torchvbsl.storage.atomic import write_atomically

_SECONDS_FOR_THE_LOCK = 5.0


class Memory:
    """Files that are held as bytes, with the methods of a `Folder`."""

    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}
        self._names_given = 0

    def __str__(self) -> str:
        return "The store"

    def new_name(self) -> str:
        """A name from a counter, so that a checkpoint still finds rows that are added again in order."""
        self._names_given += 1
        return f"{self._names_given:020}-"

    def names(self) -> list[str]:
        return sorted(self._files)

    def size(self, name: str) -> int:
        return len(self._files.get(name, b""))

    def open(self, name: str) -> pa.NativeFile:
        if name not in self._files:
            raise FileNotFoundError(name)
        return pa.BufferReader(self._files[name])

    def write(self, name: str, content: bytes) -> None:
        self._files[name] = content

    def remove(self, name: str) -> None:
        self._files.pop(name, None)

    def locked(self) -> AbstractContextManager[Any]:
        return nullcontext()


class Folder:
    """A store's folder. Files that hold no rows start with a dot or an underscore, which readers skip."""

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

    def size(self, name: str) -> int:
        """The file's size in bytes, or 0 if there is no such file."""
        with suppress(FileNotFoundError):
            return os.stat(os.path.join(self._path, name)).st_size
        return 0

    def open(self, name: str) -> pa.NativeFile:
        return pa.OSFile(os.path.join(self._path, name))

    def write(self, name: str, content: bytes) -> None:
        write_atomically(self._path / name, content)

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other writers out. If the lock cannot be had in a few seconds, it goes on without it."""
        with ExitStack() as stack:
            with suppress(OSError):
                stack.enter_context(FileLock(self._path / ".lock", _SECONDS_FOR_THE_LOCK))
            yield
