"""The g-and-k simulator fused with its summaries.

Where the quantile function increases, the data have the ranks of the normals behind them, so the function is
applied to the seven octiles only. A single series then needs no sample, since its octiles are drawn directly.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import prange

from torchvbsl.models.compiled.elementary import clamp, exp, log
from torchvbsl.models.compiled.kernel import (
    Floats,
    Integers,
    Kernel,
    Seeds,
    compiled,
    inlined,
    serial,
    threaded,
)
from torchvbsl.models.compiled.ordering import argsort, assign_buckets, order_statistics
from torchvbsl.models.compiled.variates import LARGEST_NORMAL, fill_normal, gamma, normal_quantile, substream
from torchvbsl.models.g_and_k.simulator import ASYMMETRY, CORRELATION_TOLERANCE, octile_ranks

# With u = |g z| / 2, the quantile function falls where (1 + (2k + 1) z²) / (1 + z²) is below `_pull` at u.
_EDGES = np.linspace(0.0, 8.0, 129)
_pull = ASYMMETRY * _EDGES / np.cosh(_EDGES) ** 2 / (1 - ASYMMETRY * np.tanh(_EDGES))
_PULL_BOUND = np.maximum(_pull[:-1], _pull[1:]) + 1e-3


class GAndKKernel(Kernel):
    """The compiled simulator of the summaries of `series` series, each of `n` values."""

    def __init__(self, n: int, series: int) -> None:
        size = 4 * series + series * (series - 1) // 2
        ranks = np.array(octile_ranks(n), dtype=np.int64)
        self.series = series
        if series == 1:
            self.rows_per_thread = 64
            super().__init__(size, size, ranks, n)
        else:
            levels = torch.arange(1, n + 1, dtype=torch.float64, device="cpu") / (n + 1)
            scores = torch.special.ndtri(levels)
            super().__init__(size, size, ranks, (scores / scores.norm()).numpy(), series)

    def functions(self) -> tuple[Any, Any]:
        return (_single_rows, _single_blocks) if self.series == 1 else (_copula_rows, _copula_blocks)


@inlined
def _standard_quantile(z: float, g: float, k: float) -> float:
    """The quantile function at Φ(z), for A = 0 and B = 1."""
    skew = 1.0 + ASYMMETRY * (1.0 - 2.0 / (1.0 + exp(g * z)))
    return skew * exp(k * log(1.0 + z * z)) * z


@compiled
def _apply_quantile(z: Floats, g: float, k: float) -> None:
    for i in range(len(z)):
        z[i] = _standard_quantile(z[i], g, k)


@compiled
def increases(g: float, k: float) -> bool:
    """Whether the quantile function surely increases over the range of the normal draws."""
    if k >= 0.0 or k < -0.45:
        return k >= 0.0
    falls = 0
    for i in range(len(_PULL_BOUND)):
        outer = 4.0 * _EDGES[i + 1] ** 2
        reached = 2.0 * _EDGES[i] <= LARGEST_NORMAL * abs(g)
        falls += reached & (g * g + (2.0 * k + 1.0) * outer < _PULL_BOUND[i] * (g * g + outer))
    return falls == 0


@inlined
def _is_valid(location: float, scale: float, g: float, k: float) -> bool:
    return math.isfinite(location + scale + g + k) and scale > 0.0 and k > -0.5


@inlined
def _write_statistics(octiles: Floats, theta: Floats, out: Floats, row: int, first: int) -> None:
    """Writes one series' four statistics from column `first` on, given its octiles for A = 0 and B = 1."""
    location, scale = theta[row, first], theta[row, first + 1]
    spread = octiles[5] - octiles[1]
    out[row, first] = location + scale * octiles[3]
    out[row, first + 1] = scale * spread
    out[row, first + 2] = (octiles[5] + octiles[1] - 2.0 * octiles[3]) / spread
    out[row, first + 3] = (octiles[6] - octiles[4] + octiles[2] - octiles[0]) / spread


@compiled
def _draw_normal_octiles(seed: np.uint64, ranks: Integers, n: int, octiles: Floats) -> None:
    """Draws the seven octiles of `n` normals from eight gammas: uniform spacings are Dirichlet."""
    total, previous = 0.0, -1
    for j in range(8):
        rank = ranks[j] if j < 7 else n
        total += gamma(substream(seed, j), float(rank - previous))
        octiles[j], previous = total, rank
    for j in range(7):
        octiles[j] = normal_quantile(octiles[j] / total)
    octiles[7] = 0.0


@serial
def _single_rows(theta: Floats, seeds: Seeds, out: Floats, ranks: Integers, n: int) -> None:
    octiles = np.empty(8)  # The eighth entry fills a SIMD register.
    sample, buckets, counts = np.empty(n), np.empty(n, np.uint32), np.empty(n // 2, np.uint32)
    for row in range(len(theta)):
        g, k = theta[row, 2], theta[row, 3]
        if not _is_valid(theta[row, 0], theta[row, 1], g, k):
            continue
        if increases(g, k):
            _draw_normal_octiles(seeds[row], ranks, n, octiles)
            _apply_quantile(octiles, g, k)
            _write_statistics(octiles, theta, out, row, 0)
        else:
            fill_normal(seeds[row], sample)
            _apply_quantile(sample, g, k)
            assign_buckets(sample, len(counts), buckets)
            _write_statistics(order_statistics(sample, buckets, counts, ranks), theta, out, row, 0)


@threaded
def _single_blocks(
    blocks: Integers, theta: Floats, seeds: Seeds, out: Floats, ranks: Integers, n: int
) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _single_rows(theta[start:stop], seeds[start:stop], out[start:stop], ranks, n)


@compiled
def _factorise(correlations: Floats, factor: Floats) -> bool:
    """Fills the Cholesky `factor`, even if a correlation has rounded to ±1. Returns whether one exists."""
    for i in range(len(factor)):
        left = 1.0
        for j in range(i):
            residual = correlations[i * (i - 1) // 2 + j]
            for m in range(j):
                residual -= factor[i, m] * factor[j, m]
            factor[i, j] = clamp(residual / factor[j, j], -math.sqrt(left), math.sqrt(left))
            if not abs(factor[i, j] * factor[j, j] - residual) <= CORRELATION_TOLERANCE:
                return False
            left = max(left - factor[i, j] ** 2, 0.0)
        factor[i, i] = math.sqrt(left)
    return True


@compiled
def _mix(weights: Floats, normals: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = weights[0] * normals[0, i]
    for j in range(1, len(weights)):
        for i in range(len(out)):
            out[i] += weights[j] * normals[j, i]


@compiled
def _dot(left: Floats, right: Floats) -> float:
    """The dot product, by two running sums that the processor can overlap."""
    even = odd = 0.0
    for i in range(len(left) // 2):
        even += left[2 * i] * right[2 * i]
        odd += left[2 * i + 1] * right[2 * i + 1]
    return even + odd + (left[-1] * right[-1] if len(left) % 2 else 0.0)


@serial
def _copula_rows(
    theta: Floats, seeds: Seeds, out: Floats, ranks: Integers, unit_scores: Floats, series: int
) -> None:
    n = len(unit_scores)
    factor, normals, scores = np.empty((series, series)), np.empty((series, n)), np.empty((series, n))
    sample, ordered, octiles = np.empty(n), np.empty(n), np.zeros(8)
    buckets, order, counts = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(3 * n, np.uint32)
    for row in range(len(theta)):
        valid = _factorise(theta[row, 4 * series :], factor)
        for at in range(0, 4 * series, 4):
            valid &= _is_valid(theta[row, at], theta[row, at + 1], theta[row, at + 2], theta[row, at + 3])
        if not valid:
            continue
        for i in range(series):
            g, k = theta[row, 4 * i + 2], theta[row, 4 * i + 3]
            fill_normal(substream(seeds[row], i), normals[i])
            _mix(factor[i, : i + 1], normals, sample)
            keeps_ranks = increases(g, k)
            if not keeps_ranks:
                _apply_quantile(sample, g, k)
            assign_buckets(sample, len(counts), buckets)
            argsort(sample, buckets, counts, order, ordered)
            for j in range(7):
                octiles[j] = ordered[ranks[j]]
            if keeps_ranks:
                _apply_quantile(octiles, g, k)
            _write_statistics(octiles, theta, out, row, 4 * i)
            for rank in range(n):
                scores[i, order[rank]] = unit_scores[rank]
            for j in range(i):
                out[row, 4 * series + i * (i - 1) // 2 + j] = _dot(scores[i], scores[j])


@threaded
def _copula_blocks(
    blocks: Integers,
    theta: Floats,
    seeds: Seeds,
    out: Floats,
    ranks: Integers,
    unit_scores: Floats,
    series: int,
) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _copula_rows(theta[start:stop], seeds[start:stop], out[start:stop], ranks, unit_scores, series)
