"""The α-stable simulator fused with its summaries."""

import math
from typing import Any

import numpy as np
import torch
from numba import prange

from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, serial, threaded
from torchvbsl.models.compiled.ordering import assign_buckets, quantiles
from torchvbsl.models.compiled.variates import fill_stable
from torchvbsl.models.stable.mcculloch import unconstrained_estimate
from torchvbsl.models.stable.simulator import LEVELS


class StableKernel(Kernel):
    """The compiled simulator of the four quantile statistics of `n` stable values."""

    rows_per_thread = 8

    def __init__(self, n: int) -> None:
        super().__init__(4, 4, n, np.array(LEVELS))

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


class McCullochKernel(StableKernel):
    """The compiled simulator, followed by McCulloch's estimate on the unconstrained scale."""

    def simulate(self, theta: Floats, seeds: Seeds) -> Floats:
        return unconstrained_estimate(torch.from_numpy(super().simulate(theta, seeds))).numpy()


@serial
def _simulate_rows(theta: Floats, seeds: Seeds, out: Floats, n: int, levels: Floats) -> None:
    sample, buckets, counts = np.empty(n), np.empty(n, np.uint32), np.empty(n // 2, np.uint32)
    for row in range(len(theta)):
        alpha, beta, gamma, delta = theta[row, 0], theta[row, 1], theta[row, 2], theta[row, 3]
        if not (1.0 < alpha <= 2.0 and abs(beta) <= 1.0 and gamma > 0.0 and math.isfinite(gamma + delta)):
            continue
        fill_stable(seeds[row], alpha, beta, sample)
        assign_buckets(sample, len(counts), buckets)
        q05, q25, q50, q75, q95 = quantiles(sample, buckets, counts, levels)
        out[row, 0] = math.log((q95 - q05) / (q75 - q25))
        out[row, 1] = (q95 + q05 - 2.0 * q50) / (q95 - q05)
        out[row, 2] = math.log(gamma) + math.log(q75 - q25)
        out[row, 3] = delta + gamma * q50


@threaded
def _simulate_blocks(
    blocks: Integers, theta: Floats, seeds: Seeds, out: Floats, n: int, levels: Floats
) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _simulate_rows(theta[start:stop], seeds[start:stop], out[start:stop], n, levels)
