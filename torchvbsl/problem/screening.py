"""What pairs of pilot simulations, each pair at one theta, reveal about the summaries.

Differences within pairs hold the noise alone. Under a wide prior, the summaries themselves can look
collinear to many digits although each has noise of its own. A *mix* is a linear combination of summaries.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.problem import grids

_OWN_NOISE = 0.05
"""A summary is no mix if others leave this share of its noise unexplained, however coarse its rounding."""
_EXPLOSION = 1e7
"""A row has exploded if its summaries' ratios to the observed ones differ by more than this factor."""


class Findings(NamedTuple):
    """The indices of the summaries that have each kind of fault."""

    constant: list[int]
    """Summaries that never vary and equal the observed value."""
    redundant: list[int]
    """Linear mixes of earlier summaries, in the observation too."""
    noiseless: list[int]
    """Summaries that move with theta, but have no noise of their own."""
    inconclusive: bool = False
    """Whether some summary looks like a mix, but varied in too few pairs to tell."""


def screen(first: Tensor, second: Tensor, observed: Tensor) -> Findings:
    """Finds constant, redundant and noiseless summaries. `first` and `second` are finite `[pairs, d]`."""
    values = torch.cat([first, second])
    rounding = grids.rounding(values)
    size = values.abs().amax(0)
    quiet = ((first - second).abs() <= rounding * first.abs()).all(0)
    steady = values.amax(0) - values.amin(0) <= 8 * rounding * size
    constant = steady & ((observed - values[0]).abs() <= 1e-6 * size)
    quiet &= ~steady
    # A count may be free of noise over nearly all of the prior and still be sound.
    noiseless = quiet if (quiet | steady).all() else quiet & ~takes_few_values(first)
    noisy, mixes = _where(~steady & ~quiet), Findings([], [], [])
    if len(first) >= len(noisy) + 4 and len(noisy) > 1:
        mixes = _find_mixes(first[:, noisy], second[:, noisy], observed[noisy], rounding[noisy], noisy)
    return mixes._replace(constant=_where(constant), noiseless=_where(noiseless) + mixes.noiseless)


def takes_few_values(values: Tensor) -> Tensor:
    """Whether each column of `[n, d]` values has fewer than about `n / 4` distinct ones, as a count may."""
    return (values.sort(0).values.diff(dim=0) != 0).sum(0) < len(values) / 4


def _find_mixes(
    first: Tensor, second: Tensor, observed: Tensor, rounding: Tensor, columns: list[int]
) -> Findings:
    """Finds the summaries whose noise is a mix of the others' noise. `columns` are the inputs' indices.

    Such a summary is redundant if its values obey a linear relation too, and otherwise noiseless.
    """
    redundant, noiseless, inconclusive = [], [], False
    noise = first - second
    # In a series that has exploded, the late values follow from the early ones to within rounding.
    growth = (first / observed).abs().where((first != 0) & (observed != 0), math.nan)
    exploded = int((growth > _EXPLOSION * growth.nan_to_num(math.inf).amin(1, True)).any(1).sum())
    unit = noise.abs().where(noise != 0, math.nan).nanmedian(0).values
    size = (first.abs() + second.abs()) / unit
    # Rows from the prior's tails may be orders of magnitude larger or smaller than the others.
    weight = 1 / size.amax(1, keepdim=True).clamp_min(1e-100)
    noise, size = noise / unit * weight, size * weight
    # A summary near zero still carries the rounding error of the numbers that it was computed from.
    error = rounding * (size.norm(dim=0) + 2 * noise.norm(dim=0))
    for j, others in _dependent(noise, error):
        holds, holds_for_observed = _relation(torch.cat([first, second]), observed, rounding, j, others)
        spare_pairs = int((noise[:, j] != 0).sum()) - int(others.sum())
        if holds and not holds_for_observed:
            continue
        if spare_pairs < (4 if holds else 8):
            inconclusive |= holds
        elif holds:
            redundant.append(columns[j])
        elif spare_pairs - exploded < 8:
            continue
        elif not (first[:, j] == first[:, j].round()).all() or spare_pairs >= 32:
            noiseless.append(columns[j])
    return Findings([], redundant, noiseless, inconclusive)


def _dependent(noise: Tensor, error: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Yields each column that is a mix of earlier ones to within `error`, with a mask of those columns."""
    dim, norms = noise.shape[1], noise.norm(dim=0)
    # A QR factorisation is Gram-Schmidt at speed, but only up to the first dependent column.
    triangle = torch.linalg.qr(noise, mode="r").R
    lengths = triangle.diagonal().abs()
    inverse = torch.linalg.solve_triangular(triangle, lengths.diag(), upper=True)
    if ((lengths > 2 * error @ inverse.abs()) | (lengths > _OWN_NOISE * norms)).all():
        return
    basis, recipes, rank = noise.new_zeros(dim, len(noise)), noise.new_zeros(dim, dim), 0
    for j in range(dim):
        residual, recipe = noise[:, j], noise.new_zeros(dim)
        recipe[j] = 1
        for _ in range(2):
            overlap = basis[:rank] @ residual
            residual, recipe = residual - overlap @ basis[:rank], recipe - overlap @ recipes[:rank]
        length = residual.norm()
        if length > 2 * recipe.abs() @ error or length > _OWN_NOISE * norms[j]:
            basis[rank], recipes[rank] = residual / length, recipe / length
            rank += 1
            continue
        others = recipe.abs() * norms > length.maximum(1e-10 * norms[j])
        others[j] = False
        yield j, others


def _relation(
    values: Tensor, observed: Tensor, rounding: Tensor, j: int, others: Tensor
) -> tuple[bool, bool]:
    """Whether column `j` is an affine function of `others`, in `values` and then in `observed`.

    The function is fitted to the values, since their noise alone fixes the coefficients too coarsely.
    """
    rows = torch.cat([values, observed[None]])
    unit = rows.abs().where(rows != 0, math.nan).nanmedian(0).values
    design = torch.cat([(rows / unit)[:, others], torch.ones_like(rows[:, :1])], 1)
    weight = 1 / design.abs().amax(1, keepdim=True)
    design, target = design * weight, rows[:, j, None] / unit[j] * weight
    coefficients = torch.linalg.pinv(design[:-1]) @ target[:-1]
    residual = (target - design @ coefficients).abs()
    size = target.abs() + design.abs() @ coefficients.abs()
    slack = 32 * max(float(rounding[others].max()), float(rounding[j]), 1e-13) * size.amax()
    return bool((residual[:-1] <= slack).all()), bool(residual[-1] <= max(slack, 1e-5 * size[-1]))


def _where(mask: Tensor) -> list[int]:
    return mask.nonzero().flatten().tolist()
