"""The cell simulator fused with its summaries.

Trials that make no attempt cost next to nothing: a move phase counts its attempts in SIMD, and births skip
ahead by geometric draws. Indices are unsigned, which spares numba's handling of negative ones.
"""

import math
from typing import Any

import numpy as np
from numba import prange
from numpy.typing import NDArray

from torchvbsl.models.cell.simulator import STEPS_PER_IMAGE
from torchvbsl.models.compiled.elementary import clamp, log
from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, inlined, serial, threaded
from torchvbsl.models.compiled.variates import random_bits, substream, uniform


class CellKernel(Kernel):
    """The compiled cell simulator, from `[B, 2]` parameters to `[B, num_images + 1]` summaries."""

    def __init__(self, initial: NDArray[np.bool_], num_images: int) -> None:
        # A border of occupied sites stops cells leaving. One border column serves both sides.
        border = ((1, 1), (0, 1))
        walled = np.pad(initial, border, constant_values=True).astype(np.uint8)
        lattice = np.pad(walled.ravel(), (0, -walled.size % 128))
        sites = np.flatnonzero(np.pad(initial, border)).astype(np.uint32)
        super().__init__(2, num_images + 1, lattice, sites, walled.shape[1], initial.size)

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


@inlined
def _count_attempts(seed: np.uint64, trials: int, probability: float) -> int:
    """Draws the binomial number of attempts, from 32 random bits a trial, in whole SIMD registers."""
    threshold = np.uint64(probability * 2.0**32 + 0.5)
    attempts = 0
    for i in range((trials + 63) // 64 * 32):
        bits = random_bits(seed, i)
        attempts += (2 * i < trials) & (bits >> np.uint64(32) < threshold)
        attempts += (2 * i + 1 < trials) & (bits & np.uint64(0xFFFFFFFF) < threshold)
    return attempts


@inlined
def _pick(bits: np.uint64, count: int, width: int) -> tuple[Any, Any]:
    """Picks a cell and the offset to a neighbour. The offset is unsigned, so a negative one wraps around."""
    cell = (bits >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)
    stride = width if bits & np.uint64(1) else 1
    return np.uint32(cell), np.uint32(stride if bits & np.uint64(2) else -stride)


@inlined
def _move(lattice: Integers, sites: Integers, cell: int, offset: int) -> None:
    """Attempts one move, without a branch, since the processor cannot predict whether a site is empty."""
    source = sites[cell]
    target = np.uint32(source + offset)
    blocked = lattice[target]
    lattice[source], lattice[target] = blocked, 1
    sites[cell] = source if blocked else target


@inlined
def _count_changes(lattice: Integers, previous: Integers) -> Any:
    """Counts the sites that differ, then copies `lattice` into `previous`. Each word packs eight sites."""
    changes = np.uint64(0)
    for i in range(len(lattice)):
        changes += (lattice[i] ^ previous[i]) * np.uint64(0x0101010101010101) >> np.uint64(56)
        previous[i] = lattice[i]
    return changes


@inlined
def _failures(seed: np.uint64, counter: int, log_failure: float) -> int:
    """Draws the geometric number of trials before the next attempt."""
    return int(clamp(log(uniform(seed, counter)) / log_failure, 0.0, 1e18))


@serial
def _simulate_rows(
    theta: Floats, seeds: Seeds, out: Floats, start: Integers, cells: Integers, width: int, capacity: int
) -> None:
    lattice, sites = np.empty(len(start), np.uint8), np.empty(capacity, np.uint32)
    words, previous = lattice.view(np.uint64), np.empty(len(start) // 8, np.uint64)
    picks, offsets = np.empty(capacity + 32, np.uint32), np.empty(capacity + 32, np.uint32)
    for row in range(len(theta)):
        p_move, p_birth = theta[row, 0], theta[row, 1]
        if not (0.0 <= p_move <= 1.0 and 0.0 <= p_birth <= 1.0):
            continue
        for i in range(len(start)):
            lattice[i] = start[i]
        for i in range(len(cells)):
            sites[i] = cells[i]
        _count_changes(words, previous)
        count, births_seed, log_failure = len(cells), substream(seeds[row], 0), math.log1p(-p_birth)
        next_birth, birth_draws = _failures(births_seed, 0, log_failure), 1
        for image in range(out.shape[1] - 1):
            for step in range(STEPS_PER_IMAGE * image, STEPS_PER_IMAGE * (image + 1)):
                if count == capacity:
                    break
                attempts = _count_attempts(substream(seeds[row], 2 * step + 1), count, p_move)
                moves_seed = substream(seeds[row], 2 * step + 2)
                for i in range((attempts + 31) // 32 * 32):
                    picks[i], offsets[i] = _pick(random_bits(moves_seed, i), count, width)
                for i in range(attempts):
                    _move(lattice, sites, picks[i], offsets[i])
                # Trials are independent, so a wait that outlasts this phase carries over to the next.
                while next_birth < count:
                    cell, offset = _pick(random_bits(births_seed, birth_draws), count, width)
                    target = np.uint32(sites[cell] + offset)
                    if not lattice[target]:
                        lattice[target], sites[count] = 1, target
                        count += 1
                    next_birth += 1 + _failures(births_seed, birth_draws + 1, log_failure)
                    birth_draws += 2
                next_birth -= count
            out[row, image] = _count_changes(words, previous)
        out[row, -1] = count


@threaded
def _simulate_blocks(
    blocks: Integers,
    theta: Floats,
    seeds: Seeds,
    out: Floats,
    start: Integers,
    cells: Integers,
    width: int,
    capacity: int,
) -> None:
    for block in prange(len(blocks)):
        low, high = blocks[block]
        _simulate_rows(theta[low:high], seeds[low:high], out[low:high], start, cells, width, capacity)
