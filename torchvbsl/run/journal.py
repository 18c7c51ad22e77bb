"""The calls that have finished since the last checkpoint, so that a resumed run does not make them again."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchvbsl.simulation.job import Chunk, Outcome
from torchvbsl.storage.versioned import load_versioned, save_versioned

VERSION = 1
_PATTERN = "checkpoint.calls-{}.pt"


class Journal:
    """The record of finished calls.

    A resumed run draws the same θ and seeds, and finds their results here.
    """

    def __init__(self, directory: Path, resume: bool) -> None:
        self._directory = directory
        self._files = sorted(directory.glob(_PATTERN.format("*")))
        self.label = ""
        """A tag on the calls. `find` sees only the calls that were written with the current tag."""
        self.pending: list[tuple[Chunk, Outcome]] = []
        self._rows: dict[tuple[str, int], tuple[Tensor, ...]] = {}
        for file in self._files if resume else ():
            content = load_versioned(file, "journal", VERSION)
            rows = zip(content["theta"], content["values"], content["timed_out"], strict=True)
            self._rows |= {
                (content["label"], seed): row
                for seed, row in zip(content["seeds"].tolist(), rows, strict=True)
            }

    def begin(self, label: str) -> None:
        """Writes and finds calls under `label`, until the journal is cleared."""
        self.label = label

    def find(self, chunk: Chunk) -> Outcome | None:
        if not self._rows:
            return None
        keys = [(self.label, seed) for seed in chunk.seeds.view(np.int64).tolist()]
        rows = [self._rows[key] for key in keys if key in self._rows]
        if len(rows) < len(keys):
            return None
        theta, values, timed_out = (torch.stack(column) for column in zip(*rows, strict=True))
        if not torch.equal(theta, chunk.theta.cpu()):
            return None
        return Outcome(values if values.numel() else None, timed_out=bool(timed_out.any()))

    def flush(self) -> None:
        if not self.pending:
            return
        chunks, outcomes = zip(*self.pending, strict=True)
        width = max(0 if o.values is None else o.values[0].numel() for o in outcomes)
        values = [
            torch.full((len(c.seeds), width), math.nan, device="cpu") if o.values is None else o.values.cpu()
            for c, o in self.pending
        ]
        content = {
            "label": self.label,
            "seeds": torch.from_numpy(np.concatenate([c.seeds for c in chunks]).view(np.int64)),
            "theta": torch.cat([c.theta for c in chunks]).cpu(),
            "values": torch.cat([v.reshape(len(v), width).double() for v in values]),
            "timed_out": torch.tensor([o.timed_out for c, o in self.pending for _ in c.seeds], device="cpu"),
        }
        self._files.append(self._directory / _PATTERN.format(f"{int(chunks[0].seeds[0]):016x}"))
        save_versioned(self._files[-1], "journal", VERSION, content)
        self.pending = []

    def clear(self) -> None:
        for file in self._files:
            file.unlink(missing_ok=True)
        self._files, self._rows, self.pending, self.label = [], {}, [], ""
