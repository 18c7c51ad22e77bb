"""The test of any emulator, on simulations that it was not fitted to.

The fresh rows `(θ_i, s_i)` are dealt into groups of K. The emulator's *choice* for a data set is its
probability that each θ of the group made it, and a row's *score* is the gain over a guess:

    c_ij = p̂(s_i | θ_j) / Σ_k p̂(s_i | θ_k),    score_i = log(0.99 K c_ii + 0.01).

Scores are comparable between emulators, whatever summaries they use. If the emulator is right, the true θ has
the mean and the spread that the choice gives it. The discrepancy, weighted towards data sets that resemble
the observation, estimates the *shift*: the bias of each posterior mean and log sd.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator
from torchvbsl.emulators.moments import moment_weights

_GROUP = 16
HIGHEST_USEFUL_SCORE = 0.95 * math.log(_GROUP)
"""Above this score nearly every choice is right, so no other emulator could show a gain."""
_LONG_DATA, _SMALL_GROUP = 2000, 4
"""Data sets longer than the first number go in groups of the second, since each is judged at every θ."""
_MOST_ROWS = 2400
_MOST_NUMBERS = 1e6
_MOST_FACTORS, _FEWEST_ROWS = 30_000, 48
_FEWEST_RUNS = 4
_PAIRS_A_BLOCK = 2048
_GUESSING = 0.01
"""The share of a choice that is left to chance, so that one wild row cannot decide a score."""
_FALSE_ALARMS = 0.01


class HeldOutCheck(NamedTuple):
    """An emulator's scores on fresh rows, and the shift of its posterior that they imply."""

    scores: Tensor
    """`[n]`: for each valid row, the nats gained over a guess."""
    shift: Tensor
    """`[2p]`: how far the fresh rows would move each mean, in sds, and each log sd."""
    shift_error: Tensor
    rows: int
    """The number of rows on which the shift rests."""

    def passes(self, own_error: Tensor, tolerance: float) -> bool:
        """Whether no shift is both beyond chance and large enough to matter."""
        return agrees(self.shift, self.shift_error.hypot(own_error), tolerance)

    def lead(self, other: "HeldOutCheck") -> tuple[float, float]:
        """The mean lead over `other` in nats a row, on the rows that both judged, and its standard error."""
        count = min(len(self.scores), len(other.scores))
        gaps = self.scores[:count] - other.scores[:count]
        return float(gaps.mean()), float(gaps.std()) / math.sqrt(len(gaps))


def agrees(shift: Tensor, error: Tensor, tolerance: float) -> bool:
    """Whether each shift is within 1.5 tolerances, or within its `error` by a Bonferroni test."""
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * len(shift)))
    return bool((shift.abs() <= (limit * error).clamp_min(1.5 * tolerance)).all())


def check(
    emulator: Emulator, unconstrained: Tensor, summaries: Tensor, draws: Tensor, poll: Callable[[], None]
) -> HeldOutCheck | None:
    """The emulator's result on these fresh rows, given the posterior's `draws`. None if too few are valid."""
    count = int(min(len(unconstrained), _MOST_ROWS, max(1000, _MOST_NUMBERS / summaries.shape[1])))
    count = min(count, max(_FEWEST_ROWS, _MOST_FACTORS // emulator.factors))
    size = min(_GROUP if summaries.shape[1] <= _LONG_DATA else _SMALL_GROUP, count)
    unconstrained, summaries = (
        rows[: count - count % size].unflatten(0, (-1, size)) for rows in (unconstrained, summaries)
    )
    valid = summaries[..., 0].isfinite()
    if valid.sum() < 8:
        return None
    block, logits = _PAIRS_A_BLOCK // size**2, []
    for thetas, data, usable in zip(
        unconstrained.split(block), summaries.split(block), valid.split(block), strict=True
    ):
        poll()
        data = data.where(usable[..., None], emulator.observed)
        logits.append(emulator.log_prob_table(thetas, data).nan_to_num(-1e300, -1e300, -1e300))
    choices = torch.cat(logits).softmax(2)
    scores = ((1 - _GUESSING) * size * choices.diagonal(dim1=1, dim2=2) + _GUESSING).log()[valid]

    observed = (
        emulator.log_likelihood(unconstrained.flatten(0, 1)).clamp_min(-1e300).view(-1, size, 1).softmax(1)
    )
    likeness = (choices @ observed) * valid[..., None]
    # The features are centred on each choice's mean, so that too wide a choice shows wherever it lies.
    sd, mean = torch.std_mean(draws, 0)
    features = moment_weights(unconstrained[:, None], (choices @ unconstrained)[:, :, None], sd)
    expected = (choices[:, :, None] @ features)[:, :, 0]
    variances = (choices[:, :, None] @ features.square())[:, :, 0] - expected.square()
    misses = likeness * (features.diagonal(dim1=1, dim2=2).mT - expected)
    information = (likeness * variances).sum((0, 1)) + 1e-12
    noise = misses.square().sum((0, 1)).maximum((likeness.square() * variances).sum((0, 1))) + 1e-12
    # A tilt of the likelihood by a feature moves that feature's mean by its variance.
    spread = moment_weights(draws, mean, sd).var(0) / information
    return HeldOutCheck(scores, spread * misses.sum((0, 1)), spread * noise.sqrt(), len(scores))


def check_runs(
    emulator: Emulator, unconstrained: Tensor, clean: Tensor, own_error: Tensor | None
) -> HeldOutCheck | None:
    """The check of an emulator that interpolates a deterministic simulator, whose runs show its errors.

    The shifts are `own_error`, times the ratio of its actual to its expected errors. The scores are zero.
    """
    valid = clean[:, 0].isfinite()
    if own_error is None or valid.sum() < _FEWEST_RUNS:
        return None
    ratios = emulator.surprise(unconstrained[valid], clean[valid])
    return HeldOutCheck(
        torch.zeros_like(ratios), own_error * ratios.mean().sqrt(), 0 * own_error, len(ratios)
    )
