"""The simulations that a fit has paid for."""

import math

import torch
from torch import Tensor

from torchvbsl.stateful import Stateful


class Store(Stateful):
    """Append-only `[n, p]` free coordinates and `[n, d]` summaries. A failed simulation's row is all NaN."""

    saved = ("free", "summaries")

    def __init__(self, free: Tensor, summaries: Tensor) -> None:
        self.free, self.summaries = free[:0], summaries[:0]
        self.add(free, summaries)

    def __len__(self) -> int:
        return len(self.free)

    def add(self, free: Tensor, summaries: Tensor) -> None:
        failed = ~summaries.isfinite().all(1)
        self.free, self.summaries = torch.cat([self.free, free]), torch.cat([self.summaries, summaries])
        self.summaries[len(self) - len(free) :][failed] = math.nan


class Reserve(Stateful):
    """Rows like a `Store`'s that were paid for earlier. A fit takes each at most once, where it needs it."""

    saved = ("free", "summaries", "used")

    def __init__(self, free: Tensor, summaries: Tensor) -> None:
        self.free, self.summaries = free, summaries
        self.used = torch.zeros(len(free), dtype=torch.bool, device=free.device)

    def take(self, numbers: Tensor, summarize: object) -> Tensor:
        """The summaries of those rows. Only a store of raw data needs to `summarize`."""
        self.used[numbers] = True
        return self.summaries[numbers]
