"""The toad simulator fused with its summaries."""

import math
from typing import Any

import numpy as np
from numba import prange
from numpy.typing import NDArray

from torchvbsl.models.compiled.elementary import float_bits
from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, compiled, serial, threaded
from torchvbsl.models.compiled.ordering import quantiles
from torchvbsl.models.compiled.variates import fill_stable, substream, uniform
from torchvbsl.models.toad.simulator import DECILES, LAGS, RETURN_DISTANCE

_LEVELS = np.array(DECILES)
_PER_LAG = len(DECILES) + 1
_OCTAVES = 10  # Displacements beyond 2^10 times the return distance share the last bucket.


class ToadKernel(Kernel):
    """The compiled simulator of the toads' summaries, without the positions marked in `missing`."""

    def __init__(self, missing: NDArray[np.bool_]) -> None:
        days, toads = missing.shape
        # Only observed displacements count, so each lag keeps the flat indices at which they start.
        starts = tuple(np.flatnonzero(~(missing[lag:] | missing[:-lag])).astype(np.uint32) for lag in LAGS)
        bounds = np.cumsum([0, *map(len, starts)], dtype=np.int64)
        super().__init__(3, _PER_LAG * len(LAGS), days, toads, np.concatenate(starts), bounds)

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


@compiled
def _walk(seed: np.uint64, alpha: float, gamma: float, p_return: float, toads: int, path: Floats) -> None:
    """Fills `path`, `[days * toads]`. Each position is an earlier one, plus a step unless it is a return."""
    size = len(path) - toads
    sources, moves = np.empty(size, np.uint32), np.empty(size, np.uint8)
    choices_seed, num_moves = substream(seed, 0), 0
    for day in range(size // toads):
        today_sources, today_moves = sources[day * toads :], moves[day * toads :]
        # Given a return, `u / p_return` is uniform again, so the same draw picks the day.
        spread = (day + 1) / max(p_return, 1e-300)
        for toad in range(toads):
            u = uniform(choices_seed, day * toads + toad)
            today_sources[toad] = np.int32(min(u * spread, day)) * toads + toad
            today_moves[toad] = u >= p_return
            num_moves += u >= p_return
    steps = np.empty(num_moves + 1)
    fill_stable(substream(seed, 1), alpha, 0.0, steps)
    path[:toads] = 0.0
    later, used = path[toads:], np.uint64(0)
    for i in range(size):
        later[i] = path[sources[i]] + gamma * moves[i] * steps[used]
        used += moves[i]


@compiled
def _summarise_lag(path: Floats, later: Floats, starts: Integers, out: Floats) -> None:
    """Writes one lag's summaries: the share of returns, then the others' median and log decile gaps."""
    far, kept = np.empty(len(starts)), np.uint64(0)
    for i in range(len(starts)):
        distance = abs(later[starts[i]] - path[starts[i]])
        far[kept] = distance
        kept += np.uint64(distance >= RETURN_DISTANCE)
    count = np.int64(kept)
    out[0] = (len(starts) - count) / len(starts)
    if count == 0:
        return
    # A float's bits grow like its logarithm, which suits heavy tails.
    octave_bits = int(math.log2(1.0 + count / 24))
    buckets, counts = np.empty(count, np.uint32), np.empty(_OCTAVES << octave_bits, np.uint32)
    for i in range(count):
        bucket = (float_bits(far[i]) - float_bits(RETURN_DISTANCE)) >> (52 - octave_bits)
        buckets[i] = min(bucket, len(counts) - 1)
    deciles = quantiles(far[:count], buckets, counts, _LEVELS)
    out[1] = deciles[5]
    for i in range(10):
        out[2 + i] = math.log(deciles[i + 1] - deciles[i])


@serial
def _simulate_rows(
    theta: Floats, seeds: Seeds, out: Floats, days: int, toads: int, starts: Integers, bounds: Integers
) -> None:
    path = np.empty(days * toads)
    for row in range(len(theta)):
        alpha, gamma, p_return = theta[row, 0], theta[row, 1], theta[row, 2]
        if not (0.1 <= alpha <= 2.0 and 0.0 <= gamma < math.inf and 0.0 <= p_return <= 1.0):
            continue
        _walk(seeds[row], alpha, gamma, p_return, toads, path)
        for i, lag in enumerate(LAGS):
            pairs = starts[bounds[i] : bounds[i + 1]]
            _summarise_lag(path, path[lag * toads :], pairs, out[row, _PER_LAG * i :])


@threaded
def _simulate_blocks(
    blocks: Integers,
    theta: Floats,
    seeds: Seeds,
    out: Floats,
    days: int,
    toads: int,
    starts: Integers,
    bounds: Integers,
) -> None:
    for block in prange(len(blocks)):
        low, high = blocks[block]
        _simulate_rows(theta[low:high], seeds[low:high], out[low:high], days, toads, starts, bounds)
