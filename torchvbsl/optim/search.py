"""Searches for a step size that run on the device.

A search is an iterator over the best size so far and whether it is final. Once final, the size stays,
so a GPU can run a fixed number of rounds without the host reading any result.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice

from torchvbsl.devices import Flag, Scalar, at_least, at_most, divide, known, where
from torchvbsl.families.base import StepKL

Search = Iterator[tuple[Scalar, Flag]]

RELATIVE_TOLERANCE = 1e-3
SMALLEST_STEP = 1e-150
_SECANT_ROUNDS = 12


def advance(search: Search, rounds: int) -> tuple[Scalar, Flag]:
    """The search's best size after at most `rounds` rounds, and whether that size is final."""
    for size, final in islice(search, rounds):  # noqa: B007
        if known(final):
            break
    return size, final


def largest_within(kl: StepKL, max_kl: float, limit: float, length: Callable[[], Scalar]) -> Search:
    """The largest size up to `limit` with `kl(size) ≤ max_kl`, from below, or 0 if there is none.

    `length` gives the direction's Fisher norm. `1 / √kl` is nearly linear in `1 / size`, both for short
    steps and towards the family's edge, so secants in those terms need few rounds. A bracket guards them.
    """
    final = kl(limit) <= max_kl
    yield limit, final
    # A Gaussian's KL grows by at least `kl / (1 + 2 kl)` for each unit of log size.
    slack = RELATIVE_TOLERANCE * max_kl / (1 + 2 * max_kl)
    target, nearly = max_kl - slack / 2, max_kl - slack
    low = where(final, limit, 0.0)
    high: Scalar = limit
    size = at_most(at_least(divide(math.sqrt(2 * target), length()), SMALLEST_STEP), limit)
    slope, earlier = size, None
    for turn in count():
        divergence = at_least(at_most(kl(size), math.inf), 0.0)
        allowed = divergence <= max_kl
        low, high = where(final, low, where(allowed, size, low)), where(allowed, high, size)
        floor = at_least(low, SMALLEST_STEP)
        final = final | (allowed & (divergence >= nearly)) | (high <= floor * (1 + RELATIVE_TOLERANCE))
        yield low, final
        x, y = 1 / size, divide(target, divergence) ** 0.5
        if earlier is not None:
            slope = divide(y - earlier[1], x - earlier[0])
        earlier, secant = (x, y), divide(1, x + divide(1 - y, slope))
        size = (floor * high) ** 0.5
        if turn < _SECANT_ROUNDS:
            size = where((floor < secant) & (secant < high), secant, at_least(size, high / 4))
