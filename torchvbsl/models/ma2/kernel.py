"""The MA(2) simulator, compiled by numba."""

from typing import Any

import numpy as np
from numba import prange

from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, serial, threaded
from torchvbsl.models.compiled.variates import fill_normal


class MA2Kernel(Kernel):
    """The compiled simulator, from `[B, 2]` coefficients to `[B, n]` series."""

    rows_per_thread = 256

    def __init__(self, n: int) -> None:
        super().__init__(2, n)

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


@serial
def _simulate_rows(theta: Floats, seeds: Seeds, out: Floats) -> None:
    n = out.shape[1]
    noise = np.empty((n + 2 + 15) // 16 * 16)  # Whole SIMD registers cost less than a remainder.
    for row in range(len(theta)):
        first, second = theta[row, 0], theta[row, 1]
        fill_normal(seeds[row], noise)
        for t in range(n):
            out[row, t] = noise[t + 2] + first * noise[t + 1] + second * noise[t]


@threaded
def _simulate_blocks(blocks: Integers, theta: Floats, seeds: Seeds, out: Floats) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _simulate_rows(theta[start:stop], seeds[start:stop], out[start:stop])
