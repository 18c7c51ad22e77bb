"""Whether the fitted model can reproduce the observed summaries, from simulations already made."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchvbsl.problem.observation import listing

_FALSE_ALARMS = 1e-3


def mismatch_warning(
    predictive: Tensor, observed: Tensor, resolution: Tensor, labels: list[str]
) -> str | None:
    """A warning that names the observed summaries that the model cannot reproduce, or else None.

    `predictive` is `[n, d]`, simulated at draws from the posterior. Each summary is compared with these first
    alone, and then given the other summaries.
    """
    predictive = predictive[predictive.isfinite().all(1)]
    count, dim = predictive.shape
    if count < 30:
        return None
    centre = predictive.mean(0)
    sd = (predictive.var(0) + resolution.square() / 12).sqrt().clamp_min(1e-12 * observed.abs() + 1e-300)
    scores, rows = (observed - centre) / sd, (predictive - centre) / sd
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * dim)) * math.sqrt(1 + 8 / count)
    # A summary must be many sds out and also beyond the simulations, so that a heavy tail raises no alarm.
    beyond = _beyond(scores, rows)
    at_fault = (scores.abs() > limit) & beyond
    where = "from the simulated ones"
    if not at_fault.any() and dim > 1 and count >= 4 * dim + 30:
        scores, rows = _given_the_others(scores, rows, (resolution / sd).square() / 12)
        beyond = _beyond(scores, rows)
        at_fault = (scores.abs() > (limit + 0.5) * count / (count - dim)) & beyond
        where = "from what the other summaries imply"
    if not at_fault.any():
        return None
    worst_first = [i for i in scores.abs().argsort(descending=True).tolist() if at_fault[i]]
    return (
        f"The model cannot reproduce the observed {listing(labels, worst_first)}: up to "
        f"{float(scores.abs().max()):.3g} sd {where}. "
        "The posterior may mislead; revise the model or the summaries."
    )


def _beyond(scores: Tensor, rows: Tensor) -> Tensor:
    """Whether each score passes the most extreme row by more than the span of the outermost 2% of rows.

    The margin is needed since, among many summaries, one often sets a record by chance.
    """
    ordered, tail = rows.sort(0).values, len(rows) // 50
    return (scores > 2 * ordered[-1] - ordered[-1 - tail]) | (scores < 2 * ordered[0] - ordered[tail])


def _given_the_others(scores: Tensor, rows: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """Each summary's standardised residual from its regression on the rest."""
    precision = torch.linalg.inv(rows.T @ rows / len(rows) + (rounding + 1e-12).diag())
    conditional = precision / precision.diagonal().sqrt()
    return scores @ conditional, rows @ conditional
