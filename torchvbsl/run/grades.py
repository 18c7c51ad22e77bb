"""The grades of a posterior: what each promises, and which of them a fit's errors earn.

A fit's `error` is `[2p]`: the standard error `e_k` of each mean in posterior sds, then of each log sd. The
actual errors are taken as independent normals, all scaled by an unknown factor `c` that has the chance `w_c`.
So a promise with the limits `l_k` is kept with the probability `Σ_c w_c Π_k erf(l_k / (√2 c e_k))`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Promise(NamedTuple):
    """A grade's limits on each parameter. A width is half the distance from the 16% to the 84% quantile."""

    median: float
    """The largest error of a median, in widths."""
    width: float
    """The largest ratio between a width and the exact one."""
    chance: float
    """The least probability of keeping the promise that earns the grade. Most fits are far surer."""
    words: str


GRADES = ("none", "rough", "good", "converged")
PROMISES = {
    "converged": Promise(0.25, 1.15, 0.93, "each median is within 0.25 widths, and each width within 15%"),
    "good": Promise(0.35, 1.25, 0.89, "each median is within 0.35 widths, and each width within 25%"),
    "rough": Promise(
        1.0, 2.0, 0.93, "each median is within one width, and each width within a factor of two"
    ),
}
_MISJUDGEMENTS = ((0.7, 0.45), (1.0, 0.42), (1.65, 0.13))
"""Factors by which all of a fit's stated errors may be off, and their chances. Their mean square is 1."""
_STEPS_AN_OCTAVE, _OCTAVES = 16, 8


def overshoot(error: Tensor, grade: str) -> float:
    """The factor by which the errors exceed the largest that earn `grade`. At 1 or less, they earn it."""
    error, promise = error.cpu().double().nan_to_num(math.inf), PROMISES[grade]
    limits = error.new_tensor([promise.median, math.log(promise.width)]).repeat_interleave(len(error) // 2)
    steps = torch.arange(-_OCTAVES * _STEPS_AN_OCTAVE, _OCTAVES * _STEPS_AN_OCTAVE, device="cpu")
    factors, (scales, chances) = 2 ** (steps.to(error) / _STEPS_AN_OCTAVE), error.new_tensor(_MISJUDGEMENTS).T
    scores = factors[:, None, None] * limits / (math.sqrt(2) * scales[:, None] * error)
    kept = scores.erf().prod(2) @ chances
    return float(factors[kept >= promise.chance].min()) if kept[-1] >= promise.chance else math.inf


def grade_of(error: Tensor | None, ceiling: str = "converged") -> str:
    """The best grade, up to `ceiling`, that these errors earn."""
    allowed = GRADES[GRADES.index(ceiling) : 0 : -1]
    return next((grade for grade in allowed if error is not None and overshoot(error, grade) <= 1), "none")


def with_errors_of_sds(of_means: Tensor) -> Tensor:
    """The `[2p]` errors of independent normal draws whose means have these `[p]` errors."""
    return torch.cat([of_means, of_means / math.sqrt(2)])


def for_parameters(error: Tensor, count: int) -> Tensor:
    """The errors of `count` parameters, from those of the unconstrained coordinates.

    A simplex has one parameter more than it has coordinates, and then all get the largest errors.
    """
    return error if len(error) == 2 * count else error.view(2, -1).amax(1).repeat_interleave(count)


def lowest(*grades: str) -> str:
    return min(grades, key=GRADES.index)


def about(count: float) -> int:
    """The count rounded to two significant figures, as befits an estimate."""
    return int(float(f"{count:.2g}"))


def promise_sentence(grade: str) -> str:
    meaning = PROMISES[grade].words if grade in PROMISES else "do not use it"
    return f'Its grade is "{grade}": {meaning}.'


def verdict_figures(
    error: Tensor | None, target: float, ceiling: str = "converged", needed: int | None = None
) -> dict[str, float]:
    """An iteration's verdict under its TensorBoard tags. `target` is for the largest error of a mean."""
    figures = {"verdict/grade": float(GRADES.index(grade_of(error, ceiling))), "verdict/target": target}
    if error is not None:
        of_means, of_sds = error.view(2, -1).amax(1).tolist()
        figures |= {"verdict/error": of_means, "verdict/error_sd": of_sds}
    return figures | ({} if needed is None else {"verdict/simulations_needed": float(needed)})
