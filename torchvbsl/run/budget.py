"""Hard limits on simulations and time."""

import math
import time

from torchvbsl.run.interruption import Interruption
from torchvbsl.stateful import Stateful


class BudgetExhausted(Exception):
    """Raised in place of work that the budget does not cover. Its text names the limit."""


class Budget(Stateful):
    """Simulations count across a resume; the clock starts anew with each call of `fit`."""

    saved = ("spent",)

    def __init__(self, max_simulations: int | None = None, max_time: float | None = None) -> None:
        self.max_simulations = max_simulations
        self.max_time = max_time
        self.spent = 0
        self.interruption = Interruption()
        self._started = time.monotonic()

    @property
    def remaining(self) -> float:
        """Simulations left, infinite without a limit."""
        return math.inf if self.max_simulations is None else max(0, self.max_simulations - self.spent)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def exhausted(self) -> str:
        """The start of a sentence that says that no simulations are left."""
        if self.max_simulations == 0:
            return "The stored simulations ran out"
        return f"The budget of max_simulations={self.max_simulations} ran out"

    def spend(self, simulations: int) -> None:
        self.spent += simulations

    def require(self, simulations: int = 0) -> None:
        """Call it where stopping is safe: a Ctrl-C that was held back comes out here."""
        self.interruption.deliver()
        if simulations > self.remaining:
            raise BudgetExhausted(self.exhausted)
        if self.max_time is not None and self.elapsed > self.max_time:
            raise BudgetExhausted(f"The budget of max_time={self.max_time:g} seconds ran out")
