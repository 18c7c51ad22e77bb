"""Ranks and order statistics in linear time, by bucket sort.

Each value has a bucket, and a larger value never has a lower bucket, so only values that share a bucket are
compared. This is much faster than numba's own sort.
"""

import math

import numpy as np

from torchvbsl.models.compiled.elementary import clamp
from torchvbsl.models.compiled.kernel import Floats, Integers, compiled

# Indices are unsigned throughout, which spares numba's handling of negative ones.


@compiled
def assign_buckets(values: Floats, num_buckets: int, buckets: Integers) -> None:
    """Fills `buckets` for values of centre about 0 and scale about 1, with tails as heavy as Cauchy's."""
    half = 0.5 * num_buckets
    for i in range(len(values)):
        offset = math.copysign(half - half / (1.0 + abs(values[i])), values[i])
        buckets[i] = np.int32(clamp(half + offset, 0.0, num_buckets - 1.0))


@compiled
def _count(buckets: Integers, counts: Integers) -> None:
    for bucket in range(len(counts)):
        counts[bucket] = 0
    for i in range(len(buckets)):
        counts[buckets[i]] += 1


@compiled
def argsort(values: Floats, buckets: Integers, counts: Integers, order: Integers, ordered: Floats) -> None:
    """Sorts `values` into `ordered`, with indices in `order`. `counts` is work space, one entry a bucket."""
    _count(buckets, counts)
    start = 0
    for bucket in range(len(counts)):
        start, counts[bucket] = start + counts[bucket], start
    for i in range(len(values)):
        slot = counts[buckets[i]]
        counts[buckets[i]] = slot + 1
        order[slot], ordered[slot] = i, values[i]
    one = np.uint64(1)
    for i in range(1, len(values)):
        slot = np.uint64(i)
        value, index = ordered[slot], order[slot]
        while slot > 0 and ordered[slot - one] > value:
            order[slot], ordered[slot] = order[slot - one], ordered[slot - one]
            slot -= one
        order[slot], ordered[slot] = index, value


@compiled
def _shell_sort(values: Floats) -> None:
    """Sorts in place: by insertion for a few values, and by Shell's method when a bucket is crowded."""
    gap = 1
    while 16 * gap < len(values):
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(values)):
            value, slot = values[i], i
            while slot >= gap and values[slot - gap] > value:
                values[slot] = values[slot - gap]
                slot -= gap
            values[slot] = value
        gap //= 3


@compiled
def order_statistics(values: Floats, buckets: Integers, counts: Integers, ranks: Integers) -> Floats:
    """The values at `ranks`, counted from 0. Overwrites `values`, and `counts`, one entry a bucket."""
    _count(buckets, counts)
    wanted = np.zeros(len(counts), np.uint8)
    positions = np.empty(len(ranks), np.int64)
    bucket = below = skipped = 0
    for i in range(len(ranks)):
        # A rank may step back, but only into a bucket that is wanted already, past none that was skipped.
        while below + counts[bucket] <= ranks[i]:
            below += counts[bucket]
            skipped += 0 if wanted[bucket] else counts[bucket]
            bucket += 1
        wanted[bucket] = 1
        positions[i] = ranks[i] - skipped
    kept = np.uint64(0)
    for i in range(len(values)):
        values[kept] = values[i]
        kept += wanted[buckets[i]]
    _shell_sort(values[:kept])
    out = np.empty(len(ranks))
    for i in range(len(ranks)):
        out[i] = values[positions[i]]
    return out


@compiled
def quantiles(values: Floats, buckets: Integers, counts: Integers, levels: Floats) -> Floats:
    """Type 7 quantiles at ascending `levels`. Overwrites `values` and `counts`."""
    last = len(values) - 1
    ranks = np.empty(2 * len(levels), np.int64)
    for i in range(len(levels)):
        ranks[2 * i] = int(levels[i] * last)
        ranks[2 * i + 1] = min(ranks[2 * i] + 1, last)
    neighbours = order_statistics(values, buckets, counts, ranks)
    out = np.empty(len(levels))
    for i in range(len(levels)):
        lower, upper = neighbours[2 * i], neighbours[2 * i + 1]
        out[i] = lower + (levels[i] * last - ranks[2 * i]) * (upper - lower)
    return out
