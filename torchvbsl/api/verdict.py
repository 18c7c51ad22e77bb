"""Turns a method's estimate into a `Posterior`, with its grade and the warnings that need no simulations."""

import dataclasses

import torch
from torch import Tensor

from torchvbsl.checks import normality_warning
from torchvbsl.method import Estimate
from torchvbsl.posterior import Posterior
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.problem import NoSimulator, Problem
from torchvbsl.run.grades import for_parameters, grade_of, promise_sentence
from torchvbsl.run.run import Run

_PRIOR_DRAWS = 1000
_FEW_EVALUATIONS = 10_000


def conclude(
    estimate: Estimate, problem: Problem, run: Run, method: str, parts: dict[str, str], is_strict: bool
) -> Posterior:
    """Checks and grades the estimate, and returns it as a `Posterior`.

    The warnings added here stay out of the checkpoint, since they may not hold after a resumed fit.
    `is_strict` says that the method's tolerance is one at which converging earns the best grade.
    """
    mismatch, non_gaussian = _mismatch(estimate, problem), _non_gaussian(estimate, problem)
    estimate = estimate.doubted(mismatch).doubted(non_gaussian, "rough")
    error, names = estimate.error, estimate.approximation.names
    error = None if error is None else for_parameters(error, len(names))
    converged = estimate.converged and estimate.ceiling == "converged"
    grade = "converged" if converged and is_strict else grade_of(error, estimate.ceiling)
    posterior = Posterior(
        estimate.approximation,
        converged,
        run.budget.spent,
        list(run.warnings),
        method,
        run.seed,
        None if error is None else error[: len(names)].clone(),
        parts
        | estimate.details
        | ({"iterations": len(run.history)} if run.history else {})
        | ({"interrupted": True} if run.budget.interruption.requested else {}),
        list(run.history),
        0 if problem.source.reuse is None else int(problem.source.reuse.used.sum()),
        estimate.proposal,
        list(run.notices),
        None if callable(estimate.evidence) else estimate.evidence,
        problem.prior_draws(_PRIOR_DRAWS).cpu(),
        [name for name in problem.prior.angles if name in names],
        pending_evidence=estimate.evidence if callable(estimate.evidence) else None,
        grade=grade,
        mc_error_sd=None if error is None else error[len(names) :].clone(),
        simulations_needed=estimate.simulations_needed,
        kept_rows=estimate.kept_rows,
        likelihood=estimate.likelihood,
    )
    sentences = [
        _unfinished(estimate, run, grade, _largest_error(error, names)),
        _dear_likelihood(estimate, problem, run, grade),
        *estimate.concerns,
        _failures(problem, run),
        _timeouts(run),
        _too_coarse(posterior),
    ]
    return dataclasses.replace(posterior, warnings=[*posterior.warnings, *filter(None, sentences)])


def _unfinished(estimate: Estimate, run: Run, grade: str, largest_error: str | None) -> str | None:
    """The warning for a fit that stopped early: why it stopped, how good it is, and what to do."""
    if estimate.unfinished is None:
        return None
    needed = estimate.simulations_needed
    sentences = [
        f"{estimate.unfinished} before the fit converged{' to its tolerance' * (grade == 'converged')}.",
        promise_sentence(grade),
        estimate.obstacle,
        largest_error if grade != "none" or estimate.obstacle is None else None,
        f"About {needed:,} more simulations should do." if needed else None,
        run.overdue or _advice(estimate, run),
    ]
    return " ".join(filter(None, sentences))


def _largest_error(error: Tensor | None, names: list[str]) -> str | None:
    if error is None:
        return None
    (of_mean, of_sd), (first, second) = (values.tolist() for values in error.view(2, -1).max(1))
    return (
        f"The largest errors are {of_mean:.2g} sd in the mean of {names[first]} "
        f"and {of_sd:.0%} in the sd of {names[second]}."
    )


def _advice(estimate: Estimate, run: Run) -> str:
    """What to do about the limit that was met."""
    budget, then = run.budget, "." if run.directory is None else ", and go on with resume=True."
    if budget.interruption.requested:
        return f"Run it again{then}"
    if budget.timed_out:
        return f"Raise max_time{then}"
    if estimate.remedy is not None:
        return estimate.remedy
    if budget.max_simulations == 0:
        return "Simulate at more points from `propose`, add them to the store, and fit again."
    return f"Allow it more{then}" if budget.max_simulations is None else f"Raise max_simulations{then}"


def _dear_likelihood(estimate: Estimate, problem: Problem, run: Run, grade: str) -> str | None:
    """Advice for a likelihood of the user's own, on a budget that is too small for its methods."""
    is_short = estimate.unfinished is not None and not run.budget.timed_out and grade in ("none", "rough")
    if not (is_short and isinstance(problem.source, NoSimulator) and 0 < run.budget.spent < _FEW_EVALUATIONS):
        return None
    return (
        "A likelihood of your own takes many thousands of evaluations. If it is a simulator's output with "
        "known noise, pass that simulator and `noise` instead, which often needs a few hundred runs."
    )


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
    """A warning if a parameter's posterior is narrower than its dtype can resolve."""
    dtype = posterior.approximation.dtype
    sd, mean = torch.std_mean(posterior.reference_draws, 0)
    exact = (sd == 0) & (mean == mean.round()) & (mean.abs() < 2**20)
    coarse = (sd < 2 * torch.finfo(dtype).eps * mean.abs()) & ~exact
    if not coarse.any():
        return None
    names = ", ".join(name for name, flagged in zip(posterior.names, coarse, strict=True) if flagged)
    return f"The posterior of {names} is narrower than {dtype} resolves. Centre it, or use a float64 prior."
