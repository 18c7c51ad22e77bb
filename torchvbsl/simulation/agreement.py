"""Whether two sets of results at the same θ can have come from one simulator."""

import torch
from torch import Tensor

REPEATS = 24
"""The number of rows with which `differ` can see a shift of about two sds of the noise."""
_FALSE_ALARMS = 1e-4


def same(one: Tensor | None, other: Tensor | None) -> bool:
    """Whether two results agree to within another machine's rounding.

    None stands for rows that all failed.
    """
    if one is None or other is None:
        return all(rows is None or bool(rows.isnan().all()) for rows in (one, other))
    one, other = one.cpu().double().flatten(), other.cpu().double().flatten()
    scale = float(one.nan_to_num(0.0, 0.0, 0.0).abs().median())
    return one.shape == other.shape and torch.allclose(one, other, 1e-5, 1e-6 * scale, equal_nan=True)


def differ(stranger: Tensor, first: Tensor, second: Tensor) -> bool:
    """Whether `stranger` comes from another simulator than `first` and `second`, all `[n, d]` at the same θ.

    With one simulator, each of the three is highest, lowest or farthest from the others at most a third of
    the time. Each count has a binomial test, with a Bonferroni correction.
    """
    from scipy.stats import binom

    stranger, first, second = (rows.cpu().double() for rows in (stranger, first, second))
    low, high = first.minimum(second), first.maximum(second)
    apart = (stranger - high).maximum(low - stranger) > high - low
    counts = torch.stack([stranger > high, stranger < low, apart]).sum(1)
    return bool(counts.max() > binom.isf(_FALSE_ALARMS / counts.numel(), len(stranger), 1 / 3))
