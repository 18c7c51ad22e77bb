"""Smooth densities of draws, for figures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

HUGE = 1e100
"""Values are clipped to this, so that a diverged fit still gets its plots."""
_DECADES_FOR_A_LOG_AXIS = 2
_WIDEST_IN_QUARTILE_RANGES = 8


def finite(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.nan_to_num(np.asarray(values, dtype=np.float64)).clip(-HUGE, HUGE)


def is_count(column: NDArray[Any]) -> bool:
    """Whether the draws are whole numbers of a small range, which get bars in place of a curve."""
    return bool((column == column.round()).all() and np.ptp(column) < 100 and abs(column[0]) < 1e6)


def spans_decades(column: NDArray[Any]) -> bool:
    """Whether positive draws are better shown on a log axis: they range widely, and crowd at the low end."""
    low, middle, high = np.quantile(column, [0.05, 0.5, 0.95])
    is_wide = column.min() > 0 and high > 10**_DECADES_FOR_A_LOG_AXIS * low
    return bool(is_wide and high > 8 * middle and not is_count(column))


def limits(column: NDArray[Any]) -> tuple[float, float]:
    """The range of the central 99.9% of the draws, or less of a very heavy tail."""
    low, near_low, lower, upper, near_high, high = np.quantile(
        column, [0.0005, 0.02, 0.25, 0.75, 0.98, 0.9995]
    )
    if not is_count(column):
        margin = _WIDEST_IN_QUARTILE_RANGES * (upper - lower)
        low, high = max(low, min(near_low, lower - margin)), min(high, max(near_high, upper + margin))
    pad = max(0.6 * is_count(column), 1e-9 * max(abs(low), 1 / HUGE) - (high - low))
    return low - pad, high + pad


def smooth_density(*columns: NDArray[Any]) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """A kernel density of one or two columns, within their `limits`: the grid's axes, and its values.

    The bandwidth is Silverman's, for the width of one mode. Reflection keeps the height at a hard bound.
    """
    columns = tuple(map(finite, columns))
    bins, count = (400 if len(columns) == 1 else 96), len(np.unique(columns[0]))
    counts, edges = np.histogramdd(np.stack(columns, 1), bins, [limits(c) for c in columns])
    steps = [ends[1] - ends[0] for ends in edges]
    share = 1.2 * count ** (-1 / (4 + len(columns)))
    sigmas = [min(bins / 10, share * _mode_width(c) / step) for c, step in zip(columns, steps, strict=True)]
    density = gaussian_filter(counts / len(columns[0]) / np.prod(steps), sigmas, mode="reflect")
    return [(ends[1:] + ends[:-1]) / 2 for ends in edges], density


def _mode_width(column: NDArray[Any]) -> float:
    """The sd of a Gaussian that is as dense as the draws typically are. Gaps between modes do not count."""
    spacings = np.diff(np.quantile(column, np.linspace(0.05, 0.95, 10)))
    return 3.3 * float(np.median(spacings) or spacings.mean())
