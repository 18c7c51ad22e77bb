"""A run's checkpoint, and the rules on when one may be resumed or replaced."""

import os
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchvbsl.run.journal import Journal
from torchvbsl.run.lock import take_lock
from torchvbsl.run.migrations import migrated
from torchvbsl.storage.versioned import load_versioned, save_versioned

VERSION = 3
FILE_NAME = "checkpoint.pt"
_LOCK = "checkpoint.lock"
_RESULTS = (FILE_NAME, "posterior.pt", "summary.json")


class Checkpoint:
    """The states of named objects, with the facts that identify the problem they belong to."""

    def __init__(
        self,
        directory: Path | None,
        resume: bool,
        device: torch.device,
        restored: dict[str, Any] | None = None,
    ) -> None:
        """`restored` is a `snapshot` to go on from."""
        self.path = None if directory is None else directory / FILE_NAME
        self.identity: dict[str, Any] = {}
        self._states: dict[str, Any] = {}
        self._tracked: dict[str, Any] = {}
        self._owns_file = self._is_frozen = False
        self._lock: BaseFileLock | None = None
        self._growing: dict[str, list[int]] = {}
        """For each state that only grows, the row at which each of its files ends."""
        self.journal: Journal | None = None
        if restored is not None:
            if restored["version"] > VERSION:
                raise ValueError("This checkpoint is from a later release. Upgrade torchvbsl.")
            restored = migrated(tree_map_only(Tensor, lambda values: values.to(device), restored))
            self.identity, self._states = restored["identity"], restored["states"]
        if directory is None:
            if resume:
                raise ValueError("resume=True needs the run_dir that holds the checkpoint.")
        elif directory.exists() and not directory.is_dir():
            raise ValueError(f"run_dir must be a folder, but {directory} is a file.")
        elif resume and (directory / FILE_NAME).exists():
            self._load(directory / FILE_NAME, device)
        elif any((directory / name).exists() for name in _RESULTS):
            advice = "It has no checkpoint to resume, so" if resume else "Pass resume=True to go on, or"
            raise ValueError(f"{directory} already holds a run. {advice} choose another run_dir.")
        if directory is not None:
            _check_writable(directory)
            self.journal = Journal(directory, resume)

    def _load(self, path: Path, device: torch.device) -> None:
        self.claim()
        try:
            self._read(path, device)
        except BaseException:
            self.release()
            raise

    def _read(self, path: Path, device: torch.device) -> None:
        content = migrated(load_versioned(path, "checkpoint", VERSION, device))
        self.identity, self._states = content["identity"], content["states"]
        self._owns_file, self._growing = True, content.get("growing", {})
        for name, ends in self._growing.items():
            files = [self._rows_file(name, start) for start in [0, *ends[:-1]]]
            if missing := [file.name for file in files if not file.exists()]:
                raise ValueError(f"{path} needs {missing[0]} beside it. Copy a run's whole folder.")
            pieces = [load_versioned(file, "rows", VERSION, device)["rows"] for file in files]
            self._states[name] = {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}

    def claim(self) -> None:
        """Takes the folder for this process, until `release`. A new run does so at its first write."""
        if self.path is not None and self._lock is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = take_lock(self.path.with_name(_LOCK))

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release(force=True)
        self._lock = None

    @property
    def exists(self) -> bool:
        return self._owns_file

    def identify(self, facts: dict[str, Any]) -> None:
        """Records facts about the problem, and refuses a resumed checkpoint that recorded other ones."""
        differences = [
            f"{name}{_contrast(self.identity[name], value)}"
            for name, value in facts.items()
            if name in self.identity and not _same(self.identity[name], value)
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is from another problem. What differs: "
                f"{'; '.join(differences)}. Restore that, or choose another run_dir."
            )
        self.identity = {**facts, **self.identity}

    def track(self, name: str, holder: Any, growing: bool = False) -> bool:
        """Saves `holder` from now on. If the checkpoint has a state for it, loads that and returns True.

        A `growing` state holds tensors that only gain rows, so each row is written just once.
        """
        if growing:
            self._growing.setdefault(name, [])
        self._tracked[name] = holder
        if name not in self._states:
            return False
        holder.load_state_dict(self._states.pop(name))
        return True

    def snapshot(self) -> dict[str, Any]:
        states = self._states | {name: holder.state_dict() for name, holder in self._tracked.items()}
        return {"version": VERSION, "identity": self.identity, "states": states}

    def freeze(self) -> None:
        """Stops all later saves, so that a resumed run does not inherit the steps that finished this one."""
        self._is_frozen = True

    def save(self) -> None:
        if self._is_frozen:
            return
        if self.path is not None:
            self._write(self.snapshot()["states"])
        if self.journal is not None:
            self.journal.clear()

    def flush(self) -> None:
        """Writes the calls that have finished since the last `save`."""
        if self.journal is not None and self.journal.pending:
            self.claim()
            self.journal.flush()

    def save_identity(self) -> None:
        """Saves the identity of a run that stopped before its first checkpoint, so that it can be resumed."""
        if not self._owns_file:
            self._write({})

    def _write(self, states: dict[str, Any]) -> None:
        if self.path is None:
            return
        self.claim()
        if not self._owns_file and self.path.exists():
            raise ValueError(f"Another run has started in {self.path.parent}. Give each its own run_dir.")
        try:
            growing = {name: self._append(name, states.pop(name)) for name in self._growing if name in states}
            content = {"identity": self.identity, "states": states, "growing": growing}
            save_versioned(self.path, "checkpoint", VERSION, content)
        except OSError as error:
            error.add_note(
                f"{self.path} is as it was before. Once it can be written, go on with resume=True."
            )
            raise
        self._owns_file, self._growing = True, self._growing | growing

    def _append(self, name: str, state: dict[str, Tensor]) -> list[int]:
        """Writes a growing state's new rows to a file, and returns the row at which each file ends."""
        ends, count = self._growing[name], len(next(iter(state.values())))
        start = ends[-1] if ends else 0
        if ends and count == start:
            return ends
        rows = {key: values[start:].clone() for key, values in state.items()}
        save_versioned(self._rows_file(name, start), "rows", VERSION, {"rows": rows})
        return [*ends, count] if start or not ends else [count]

    def _rows_file(self, name: str, start: int) -> Path:
        assert self.path is not None
        return self.path.with_name(f"checkpoint.{name}-{start}.pt")


def _check_writable(directory: Path) -> None:
    """Refuses a folder that cannot be written, without making it, so that no simulation is wasted."""
    nearest = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise ValueError(f"run_dir={directory} cannot be written, since {nearest} is not a writable folder.")


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        old, new = old.cpu().double(), new.cpu().double()
        # Another machine may round a float32 summary differently.
        single = torch.equal(old.float().double(), old) and not torch.equal(old.round(), old)
        return old.shape == new.shape and torch.allclose(old, new, 5e-7 if single else 1e-11, 0.0, True)
    return isinstance(old, Tensor) == isinstance(new, Tensor) and bool(old == new)


def _contrast(old: Any, new: Any) -> str:
    return "" if isinstance(old, Tensor) or isinstance(new, Tensor) else f" (was {old!r}, is {new!r})"
