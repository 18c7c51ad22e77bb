"""The normal location simulator, compiled by numba."""

from typing import Any

from numba import prange

from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, serial, threaded
from torchvbsl.models.compiled.variates import normal_pair


class NormalLocationKernel(Kernel):
    """The compiled simulator, from `[B, 1]` means to `[B, n]` values."""

    rows_per_thread = 2048

    def __init__(self, n: int) -> None:
        super().__init__(1, n)

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


@serial
def _simulate_rows(theta: Floats, seeds: Seeds, out: Floats) -> None:
    n = out.shape[1]
    # Rows are short, so SIMD runs across them, in tiles that fit the cache.
    for start in range(0, len(theta), 256):
        means, tile_seeds, tile = theta[start:], seeds[start : start + 256], out[start:]
        for column in range(0, n, 2):
            partner = min(column + 1, n - 1)
            for row in range(len(tile_seeds)):
                first, second = normal_pair(tile_seeds[row], column)
                tile[row, column] = means[row, 0] + first
                tile[row, partner] = means[row, 0] + second


@threaded
def _simulate_blocks(blocks: Integers, theta: Floats, seeds: Seeds, out: Floats) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _simulate_rows(theta[start:stop], seeds[start:stop], out[start:stop])
