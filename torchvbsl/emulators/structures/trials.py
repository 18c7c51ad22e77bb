"""The structure of one trial: its known conditions, whether it failed, and then its numbers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.structures.columns import MOST_LEVELS
from torchvbsl.emulators.structures.structure import Structure

_EXAMPLES = 1024


class Trials(NamedTuple):
    """The observed trials, and the number of leading columns that hold their known conditions."""

    values: Tensor
    """`[n, width]`: the conditions, 1 for a trial that failed, and the trial's own numbers."""
    conditions: int
    places: Tensor | None = None
    """The layout of the trial's own numbers, as in `Rows.places`."""


class OneTrial(Structure):
    """A trial as one position. Choices come first, so each has its own distribution of continuous numbers."""

    holds_failures = True

    def __init__(self, simulated: Tensor, conditions: int) -> None:
        """`simulated` is `[n, width]` trials, laid out like `Trials.values`."""
        self.can_fail, width = can_fail(simulated, conditions), simulated.shape[1]
        numbers = sorted(
            range(conditions + 1, width), key=lambda j: len(simulated[:, j].unique()) > MOST_LEVELS
        )
        super().__init__(torch.tensor([[*range(conditions + 1), *numbers]], device=simulated.device))
        self._flag, self.given = conditions, conditions + (not self.can_fail)
        self._examples = self.values(simulated[-_EXAMPLES:])

    def values(self, data: Tensor) -> Tensor:
        values, failed = super().values(data.nan_to_num()), data[:, 0].isnan() | (data[:, self._flag] == 1)
        values[:, 0, self._flag] = failed
        values[:, 0, self._flag + 1 :].masked_fill_(failed[:, None], math.nan)
        return values

    def blank(self, count: int, generator: torch.Generator) -> Tensor:
        picks = torch.randint(len(self._examples), (count,), generator=generator, device="cpu")
        return self._examples[picks.to(self._examples.device)].nan_to_num()

    def flattened(self, values: Tensor, size: int) -> Tensor:
        values[:, 0, self._flag + 1 :] *= 1 - values[:, 0, self._flag, None]
        return super().flattened(values, size)


def can_fail(simulated: Tensor, conditions: int) -> bool:
    return bool((simulated[:, conditions] != 0).any())
