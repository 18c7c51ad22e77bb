"""One estimator for many data sets, trained where their posteriors lie."""

import contextlib
import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchvbsl.api.amortized.estimator import Estimator
from torchvbsl.api.amortized.learning import FEWEST_ROWS, Learning
from torchvbsl.api.amortized.training import learning_from
from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.auto.design import excess_of
from torchvbsl.posterior import Posterior
from torchvbsl.priors.prior import Prior
from torchvbsl.run.budget import BudgetExhausted

_FIRST_SHARE, _MOST_SHARE = 0.05, 0.5
"""The shares of the cost of separate fits that the first batch takes, and that all batches may take."""
_NEAR = 6.0
"""Data sets within this many sds of the first fit's predictions need no simulations from the prior."""
_WIDENING, _DRAWS = 1.5, 256
_MOST_ROWS, _HOPELESS = 400_000, 1e6


def shared_posteriors(
    given: FitArguments, data_sets: Sequence[tuple[Any, Any]], first: Posterior, progress: bool
) -> tuple[list[Posterior | None], int]:
    """A posterior for each pair of data and conditions, or None where the estimator's is not good enough.

    `first` is a separate fit of `given.observed`, which shows the cost and precision of such a fit.
    The second result is the number of new simulations.
    """
    cost, found = first.num_simulations + first.num_reused, dict[int, Posterior]()
    most = min(int(_MOST_SHARE * cost * len(data_sets)), _MOST_ROWS)
    size = min(max(int(_FIRST_SHARE * cost * len(data_sets)), 2 * cost, 4 * FEWEST_ROWS), most)
    with learning_from(dataclasses.replace(given, max_simulations=most), None, False, progress) as opened:
        learning, problem, run = opened
        rows = {
            index: data
            for index, case in enumerate(data_sets)
            if (data := _read(learning, given, *case)) is not None
        }
        near = _around_the_first(first, list(rows.values()), problem.prior)
        if near is None:
            learning.simulate(problem.prior.sample(size // 2, run.next_seed()), True)
            rough = learning.estimator()
            waiting = {index: rough.rough_draws(data, _DRAWS) for index, data in rows.items()}
        else:
            waiting = dict.fromkeys(rows, near)
        with contextlib.suppress(BudgetExhausted):
            while waiting and size >= FEWEST_ROWS:
                learning.simulate(
                    _around(list(waiting.values()), size, problem.prior, run.generator()), False
                )
                estimator, excesses = (
                    learning.estimator(None if near is None else first.details["emulator"]),
                    [],
                )
                enough = _excess(first, estimator)
                enough = 1.0 if first.converged or enough == _HOPELESS else max(1.0, enough)
                run.enter("searching")
                for index in list(waiting):
                    run.budget.require()
                    posterior = estimator.quietly(data_sets[index][0], given.summary, data_sets[index][1])
                    waiting[index] = estimator.prior.map.to_unconstrained(posterior.reference_draws[:_DRAWS])
                    excesses.append(_excess(posterior, estimator) / enough)
                    if excesses[-1] <= 1 and (posterior.grade != "none" or first.grade == "none"):
                        found[index] = posterior
                        del waiting[index], excesses[-1]
                # Another batch must finish half of the rest, for less than their separate fits would cost.
                size = int(len(learning.store) * max(statistics.median(excesses or [0]) - 1, 0.5))
                size *= size < min(_MOST_SHARE * cost * len(waiting), run.budget.remaining)
        return [found.get(index) for index in range(len(data_sets))], run.budget.spent


def _excess(posterior: Posterior, estimator: Estimator) -> float:
    """The factor by which the simulations must grow to meet the tolerance, or `_HOPELESS` if none helps."""
    if posterior.mc_error is None or posterior.mc_error_sd is None or posterior.simulations_needed is None:
        return _HOPELESS
    return min(
        excess_of(torch.cat([posterior.mc_error, posterior.mc_error_sd]), estimator.tolerance), _HOPELESS
    )


def _read(learning: Learning, given: FitArguments, observed: Any, conditions: Any) -> Tensor | None:
    """The data as the estimator's rows, or None if it cannot read them."""
    try:
        return learning.reader.read(observed, given.summary, conditions)[0]
    except (TypeError, ValueError):
        return None


def _around_the_first(first: Posterior, each: list[Tensor], prior: Prior) -> Tensor | None:
    """The first posterior's draws, widened to cover the other data sets. None if those are not `_NEAR`."""
    made = (first.kept_rows or {}).get("posterior_predictive")
    if made is None or not each or made.shape[1] != each[0].shape[1] or len(made) < _DRAWS // 8:
        return None
    sd, mean = torch.std_mean(made, 0)
    scores = ((torch.cat(each) - mean) / sd).nan_to_num(0.0, 0.0, 0.0)
    spread = float(scores.abs().quantile(0.9, dim=0).max())
    draws = prior.map.to_unconstrained(first.reference_draws[:_DRAWS].to(prior.device)).cpu()
    return draws.mean(0) + max(1, spread) * (draws - draws.mean(0)) if spread < _NEAR else None


def _around(each: list[Tensor], count: int, prior: Prior, generator: torch.Generator) -> Tensor:
    """Up to `count` points from a widened, jittered pool of each posterior's `[n, p]` draws."""
    draws = torch.stack(each).to(prior.device)
    centres = draws.median(1, True).values
    points = (centres + _WIDENING * (draws - centres)).flatten(0, 1)
    picks = torch.randint(len(points), (count,), generator=generator, device="cpu").to(prior.device)
    noise = torch.randn(count, prior.dim, generator=generator, dtype=points.dtype, device="cpu").to(points)
    moved = points[picks] + 0.3 * draws.std(1)[picks // draws.shape[1]] * noise
    return moved[prior.allows(moved)]
