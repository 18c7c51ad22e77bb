"""How many simulations the next batch gets."""

import math
from dataclasses import dataclass

_MOST_NUMBERS = 6e7
_MOST_ROWS = 2_000_000
_MOST_FOR_NETWORKS = 120_000
_FEWEST_FOR_NETWORKS = 400
_TRIALS_FOR_A_ROW = 16
SMALLEST = 8
FEWEST_TO_CONFIRM = 200
"""The fewest held-out rows that confirm an emulator. Fewer seldom show a tail or a bend that it lacks."""


@dataclass(frozen=True)
class Batches:
    """The rules for the size of a batch. `local` means that the emulator holds only near its rows."""

    dim: int
    summary_count: int
    fewest: int
    """The fewest rows to which the first emulator can be fitted."""
    budget: float
    trials: bool = False
    """Whether a row is one trial of many, which is cheap to hold and says little."""

    @property
    def first(self) -> int:
        """The size of the first batch, which is enough for one step towards the posterior."""
        size = 50 + 8 * self.dim + 3 * min(self.summary_count, self.fewest)
        return int(max(self.fewest, min(size * (_TRIALS_FOR_A_ROW if self.trials else 1), self.budget / 16)))

    def plenty(self, rows: int) -> bool:
        """Whether `rows` is more than most fits need."""
        return rows > 20 * self.first

    def for_burn_in(self, stored: int) -> int:
        return max(self.first, stored // 8)

    def for_precision(self, near: int, needed: float, local: bool, settled: bool) -> int:
        """The size of a batch on the way from `near` rows to `needed`, large enough to check the last fit."""
        least, most = (0.3, 2.0) if local else (0.5, 3.0 if self.trials else 2.0 if settled else 1.0)
        growth = min(most, max(least, 1.1 * needed / max(near, 1) - 1))
        smallest = self.first if local else max(self.first, min(_FEWEST_FOR_NETWORKS, self.budget / 6))
        return int(max(smallest, growth * near, FEWEST_TO_CONFIRM * (needed < 2 * near)))

    def room(self, stored: int, local: bool) -> float:
        """The number of further rows that memory can hold and the emulator can use."""
        most = min(
            _MOST_ROWS if local or self.trials else _MOST_FOR_NETWORKS,
            _MOST_NUMBERS / self.summary_count,
        )
        return max(most, 8 * self.fewest) - stored


def within(size: int, available: float) -> int:
    """The batch `size`, or all `available` rows if the remainder would be too small for a batch."""
    return math.floor(available) if available < 1.4 * size else size
