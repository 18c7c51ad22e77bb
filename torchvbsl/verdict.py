"""From a method's estimate to a `Posterior`, with every warning that needs no further simulations."""

import dataclasses

import torch

from torchvbsl.checks import normality_warning
from torchvbsl.method import Estimate
from torchvbsl.posterior import Posterior
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run

_PRIOR_DRAWS = 1000


def conclude(estimate: Estimate, problem: Problem, run: Run, method: str, parts: dict[str, str]) -> Posterior:
    """The posterior. Its last warnings stay out of the checkpoint, since a resumed fit may outgrow them."""
    mc_error = None if estimate.mc_error is None else estimate.mc_error.cpu()
    size = len(problem.prior.map.names)
    if mc_error is not None and len(mc_error) != size:  # a simplex has one parameter more than coordinates
        mc_error = mc_error.max().repeat(size)
    posterior = Posterior(
        estimate.approximation,
        estimate.converged,
        run.budget.spent,
        list(run.warnings),
        method,
        run.seed,
        mc_error,
        parts | estimate.details | ({"interrupted": True} if run.budget.interruption.requested else {}),
        list(run.history),
        0 if problem.source.reuse is None else int(problem.source.reuse.used.sum()),
        estimate.proposal,
        list(run.notices),
        None if callable(estimate.evidence) else estimate.evidence,
        problem.prior.map.to_user(problem.prior.sample(_PRIOR_DRAWS, 0)).cpu(),
        problem.prior.angles,
        pending_evidence=estimate.evidence if callable(estimate.evidence) else None,
    )
    sentences = [
        _unfinished(estimate, run),
        *estimate.concerns,
        _failures(problem, run),
        _timeouts(run),
        _mismatch(estimate, problem),
        _non_gaussian(estimate, problem),
        _too_coarse(posterior),
    ]
    return dataclasses.replace(posterior, warnings=[*posterior.warnings, *filter(None, sentences)])


def _unfinished(estimate: Estimate, run: Run) -> str | None:
    if estimate.unfinished is None:
        return None
    advice = "Allow it more." if run.directory is None else "Allow it more, and go on with resume=True."
    if run.budget.max_simulations == 0:
        advice = "Simulate at more points from `propose`, add them to the store, and fit again."
    advice = run.overdue or estimate.remedy or advice
    return f"{estimate.unfinished} before the fit converged. This is the best posterior so far. {advice}"


def _failures(problem: Problem, run: Run) -> str | None:
    if not problem.source.failures:
        return None
    return (
        f"{problem.source.failures} of {run.budget.spent} simulations failed, giving NaN or infinity. "
        "The chance of a valid result at each theta is a factor of the likelihood."
    )


def _timeouts(run: Run) -> str | None:
    if not run.timeouts:
        return None
    return (
        f"{run.timeouts} simulations overran the timeout and count as failed, the first {run.first_timeout}. "
        "If they are only slow, that biases the posterior against such theta: raise the timeout."
    )


def _mismatch(estimate: Estimate, problem: Problem) -> str | None:
    if estimate.predictive is None or not estimate.settled:
        return None
    source = problem.source
    return mismatch_warning(estimate.predictive, source.observed, source.resolution, source.labels)


def _non_gaussian(estimate: Estimate, problem: Problem) -> str | None:
    if estimate.residuals is None or not estimate.settled:
        return None
    return normality_warning(estimate.residuals, estimate.observed_residual, problem.source.labels)


def _too_coarse(posterior: Posterior) -> str | None:
    dtype = posterior.approximation.dtype
    sd, mean = torch.std_mean(posterior.reference_draws, 0)
    exact = (sd == 0) & (mean == mean.round()) & (mean.abs() < 2**20)
    coarse = (sd < 2 * torch.finfo(dtype).eps * mean.abs()) & ~exact
    if not coarse.any():
        return None
    names = ", ".join(name for name, flagged in zip(posterior.names, coarse, strict=True) if flagged)
    return f"The posterior of {names} is narrower than {dtype} resolves. Centre it, or use a float64 prior."
