"""The simulations that a fit holds in memory."""

import math

import torch
from torch import Tensor

from torchvbsl.storage.stateful import Stateful


class Store(Stateful):
    """Append-only `[n, p]` unconstrained θ and `[n, d]` summaries. A failed simulation's row is all NaN."""

    saved = ("unconstrained", "summaries")

    def __init__(self, unconstrained: Tensor, summaries: Tensor) -> None:
        self.unconstrained, self.summaries = unconstrained[:0], summaries[:0]
        self.add(unconstrained, summaries)

    def __len__(self) -> int:
        return len(self.unconstrained)

    def add(self, unconstrained: Tensor, summaries: Tensor) -> None:
        failed = ~summaries.isfinite().all(1)
        self.unconstrained, self.summaries = (
            torch.cat([self.unconstrained, unconstrained]),
            torch.cat([self.summaries, summaries]),
        )
        self.summaries[len(self) - len(unconstrained) :][failed] = math.nan


class StoredRows(Stateful):
    """Simulations from an earlier run, as in a `Store`. A fit takes each at most once, where it needs it."""

    saved = ("unconstrained", "summaries", "used")

    def __init__(self, unconstrained: Tensor, summaries: Tensor) -> None:
        self.unconstrained, self.summaries = unconstrained, summaries
        self.used = torch.zeros(len(unconstrained), dtype=torch.bool, device=unconstrained.device)

    def take(self, numbers: Tensor, summarize: object) -> Tensor:
        """The summaries of the rows `numbers`, which then count as used. `summarize` is not needed here."""
        self.used[numbers] = True
        return self.summaries[numbers]
