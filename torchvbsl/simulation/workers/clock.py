"""How long calls take, and which one is overdue."""

import time
from collections import deque
from statistics import median

from torchvbsl.simulation.job import Chunk, describe

_TIMES_THE_USUAL = 10


class Clock:
    """Records when each running chunk started, and the seconds per row of the latest finished ones."""

    def __init__(self) -> None:
        self._running: dict[int, tuple[float, Chunk]] = {}
        self._seconds_a_row = deque[float](maxlen=64)

    def reset(self) -> None:
        self._running = {}

    def start(self, ticket: int, chunk: Chunk) -> None:
        self._running[ticket] = time.monotonic(), chunk

    def stop(self, ticket: int) -> None:
        if (found := self._running.pop(ticket, None)) is not None:
            self._seconds_a_row.append((time.monotonic() - found[0]) / len(found[1].seeds))

    def overdue(self, least: float = 1.0) -> str | None:
        """A warning about the oldest running call, if it has taken `least` seconds and is far too slow."""
        running = list(self._running.values())
        if not (running and self._seconds_a_row):
            return None
        started, chunk = min(running, key=lambda call: call[0])
        seconds, usual = time.monotonic() - started, median(self._seconds_a_row) * len(chunk.seeds)
        if seconds < max(least, _TIMES_THE_USUAL * usual):
            return None
        return (
            f"The simulation {describe(chunk.theta)} had not returned after {seconds:.0f} s, "
            f"where {usual:.2g} s is usual. If it hangs there, set `timeout`, which ends such a call and "
            "counts it as failed."
        )
