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
"""Fewer held-out rows seldom show a heavy tail or a bend that an emulator lacks."""


@dataclass(frozen=True)
class Batches:
    dim: int
    summary_count: int
    fewest: int
    """The rows that the first emulator needs."""
    budget: float
    trials: bool = False
    """Whether a row is one trial of many, which is cheap to hold and says little."""

    @property
    def first(self) -> int:
        """Enough for one step towards the posterior."""
        size = 50 + 8 * self.dim + 3 * min(self.summary_count, self.fewest)
        return int(max(self.fewest, min(size * (_TRIALS_FOR_A_ROW if self.trials else 1), self.budget / 16)))

    def plenty(self, rows: int) -> bool:
        """Whether that is more than most fits need."""
        return rows > 20 * self.first

    def for_burn_in(self, stored: int) -> int:
        return max(self.first, stored // 8)

    def for_precision(self, near: int, needed: float, local: bool, settled: bool) -> int:
        """To go from `near` rows to `needed`, in a batch that is large enough to check the fit before it."""
        least, most = (0.3, 2.0) if local else (0.5, 3.0 if self.trials else 2.0 if settled else 1.0)
        growth = min(most, max(least, 1.1 * needed / max(near, 1) - 1))
        smallest = self.first if local else max(self.first, min(_FEWEST_FOR_NETWORKS, self.budget / 6))
        return int(max(smallest, growth * near, FEWEST_TO_CONFIRM * (needed < 2 * near)))

    def room(self, stored: int, local: bool) -> float:
        """How many more rows memory holds, and the emulator can use."""
        most = min(
            _MOST_ROWS if local or self.trials else _MOST_FOR_NETWORKS,
            _MOST_NUMBERS / self.summary_count,
        )
        return max(most, 8 * self.fewest) - stored


def within(size: int, available: float) -> int:
    """A remainder too small for a batch of its own joins this one."""
    return math.floor(available) if available < 1.4 * size else size
