"""Summaries that take values on a grid, such as counts, whose variance needs a floor."""

import math

import torch
from torch import Tensor

from torchvbsl.devices import possibly

_ROWS_CHECKED = 256


def rounding(values: Tensor) -> Tensor:
    """The relative rounding error of each column of `[n, d]` values.

    A column that float32 holds exactly is taken to have been computed in float32, unless it is whole numbers.
    """
    small_integers = ((values == values.round()) & (values.abs() <= 2**24)).all(0)
    single = (values.float().double() == values).all(0) & ~small_integers
    return values.new_full(single.shape, 2.0**-48).masked_fill(single, 2.0**-23)


def resolution(values: Tensor, observed: Tensor) -> Tensor:
    """The spacing of each summary that takes values on a grid, and 0 for the others."""
    ordered = torch.cat([values, observed[None]]).sort(0).values
    gaps = ordered.diff(dim=0)
    tied = gaps <= 4 * rounding(values) * ordered[1:].abs()
    spacing = gaps.where(~tied, math.inf).amin(0)
    multiples = gaps / spacing
    on_grid = ((multiples - multiples.round()).abs() < 0.01).all(0) & spacing.isfinite()
    supported = ((ordered != ordered.median(0).values).sum(0) >= 5) & tied.any(0)
    # Every float32 past 2**23 is a whole number, so that is no sign of a grid.
    whole = (ordered == ordered.round()).all(0) & (ordered.abs().amin(0) < 2**23)
    return spacing.where(on_grid & supported, whole.double())


def refine_(spacing: Tensor, summaries: Tensor, observed: Tensor) -> None:
    """Shrinks in place a spacing that later simulations contradict: a pilot may have seen only 0 and 1."""
    if not possibly(spacing != 0):
        return
    rows = summaries[:: 1 + len(summaries) // _ROWS_CHECKED]
    steps = (rows - observed) / spacing
    misses = (steps - steps.round()).abs()
    off_grid = misses > 0.02 + 1e-3 * steps.abs()  # This is never true where the spacing is 0.
    if not off_grid.any():
        return
    valid = rows.isfinite().all(1)
    if valid.any():
        finest = (misses * spacing).where(off_grid, math.inf).amin(0)
        finer = resolution(rows[valid], observed).minimum(finest)
        spacing.copy_(finer.where(off_grid.any(0), spacing))
