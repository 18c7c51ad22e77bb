"""Hard limits on simulations and time."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import process_time

from torchvbsl.run.interruption import Interruption
from torchvbsl.storage.stateful import Stateful


class BudgetExhausted(Exception):
    """Raised in place of work that the budget does not cover. Its text names the limit."""


class Budget(Stateful):
    """A fit's limits. Simulations count across a resume, but the clock starts anew with each `fit`."""

    saved = ("spent",)

    def __init__(self, max_simulations: int | None = None, max_time: float | None = None) -> None:
        self.max_simulations = max_simulations
        self.max_time = max_time
        self.spent = 0
        self.interruption = Interruption()
        self.timed_out = False
        """Whether the budget has refused work for want of time."""
        self._started, self._cpu_at_start = time.monotonic(), process_time()
        self._watcher: Callable[[], None] = lambda: None
        self._spared: float | None = None
        self._asked_at = 0.0

    @property
    def remaining(self) -> float:
        """The number of simulations left, which is infinite without a limit."""
        return math.inf if self.max_simulations is None else max(0, self.max_simulations - self.spent)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def cpu_seconds(self) -> float:
        """The CPU time of this process so far, without that of any workers."""
        return process_time() - self._cpu_at_start

    @property
    def seconds_left(self) -> float:
        return math.inf if self.max_time is None else max(0.0, self.max_time - self.elapsed)

    @property
    def exhausted(self) -> str:
        """The start of a sentence that says that no simulations are left."""
        if self.max_simulations == 0:
            return "The stored simulations ran out"
        return f"The budget of max_simulations={self.max_simulations} ran out"

    def spend(self, simulations: int) -> None:
        self.spent += simulations

    def watch(self, watcher: Callable[[], None]) -> None:
        """Calls `watcher` at every `require` from now on."""
        self._watcher = watcher

    @contextmanager
    def sparing(self, seconds: float) -> Iterator[None]:
        """Within this context, time runs out early enough to leave these seconds of `max_time`.

        It assumes that the work until the next `require` takes as long as the work since the previous one.
        """
        self._spared, self._asked_at = seconds, self.elapsed
        try:
            yield
        finally:
            self._spared = None

    @contextmanager
    def capped(self, simulations: int) -> Iterator[None]:
        """Within this context, at most `simulations` more can be spent."""
        whole, self.max_simulations = self.max_simulations, self.spent + int(min(simulations, self.remaining))
        try:
            yield
        finally:
            self.max_simulations = whole

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """Within this context, time does not run out."""
        limit, self.max_time = self.max_time, None
        try:
            yield
        finally:
            self.max_time = limit

    def require(self, simulations: int = 0) -> None:
        """Raises `BudgetExhausted` if time has run out, or if fewer than `simulations` are left.

        Call it where stopping is safe, since it also raises a Ctrl-C that was held back.
        """
        self.interruption.deliver()
        self._watcher()
        if simulations > self.remaining:
            raise BudgetExhausted(self.exhausted)
        if self.max_time is None:
            return
        step, self._asked_at = self.elapsed - self._asked_at, self.elapsed
        if self.elapsed + (0 if self._spared is None else self._spared + step) > self.max_time:
            self.timed_out = True
            raise BudgetExhausted(f"The budget of max_time={self.max_time:g} seconds ran out")
