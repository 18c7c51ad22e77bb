"""The front door of the checks that need new simulations."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch

from torchvbsl.arguments import check_choice, check_count
from torchvbsl.auto.selection import MOST_FOR_A_COVARIANCE
from torchvbsl.diagnostics.calibration import (
    FEWEST_FITS,
    FEWEST_SIMULATIONS_A_FIT,
    judge_calibration,
    measure_calibration,
)
from torchvbsl.diagnostics.examination import SYNTHETIC, Examination, is_beyond_gaussian, likelihood_of
from torchvbsl.diagnostics.results import Diagnosis
from torchvbsl.likelihoods import LikelihoodSettings, Unbiased
from torchvbsl.parts import METHODS
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.problem.adapters import as_plain
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.prior import Prior
from torchvbsl.run.budget import Budget
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.simulation.workers import open_workers
from torchvbsl.variational.assembly import Parts

BEFORE_A_FIT = ("prior_predictive", "normality", "noise")
AFTER_A_FIT = ("posterior_predictive", "importance")
_USUAL_ALLOWANCE = 100_000
_SMALLEST_BUDGET = 200


def diagnose(
    posterior: Posterior | None,
    simulator: Callable[..., Any],
    prior: Any,
    observed: Any,
    *,
    summary: Callable[..., Any] | None = None,
    checks: Sequence[str] | None = None,
    likelihood: Any = None,
    simulations_per_draw: int | None = None,
    calibration: int = 0,
    fit_settings: Mapping[str, Any] | None = None,
    max_simulations: int | None = None,
    seed: int | None = None,
    workers: Any = 1,
    chunk_size: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    summary_names: Sequence[str] | None = None,
    named: bool | None = None,
) -> Diagnosis:
    """Run the checks that need new simulations. The arguments that are not listed are as in `fit`.

    Args:
        posterior: A fit of this simulator, prior and data. None runs the checks that need no fit.
        checks: Some of prior_predictive, normality, noise, posterior_predictive and importance.
        likelihood, simulations_per_draw: The synthetic likelihood to judge. None: the posterior's own.
        calibration: How many fits to simulated data sets to rank the truth in. 0 skips that check.
        fit_settings: Arguments of those fits, over the posterior's method and likelihood.
        max_simulations: A hard budget. None: at most 100,000, and what the calibration fits take.
        named: None: as in the posterior's fit.
    """
    if posterior is not None and not isinstance(posterior, Posterior):
        raise TypeError(f"The first argument must be a Posterior or None, not {type(posterior).__name__}.")
    if not callable(simulator) or not (summary is None or callable(summary)):
        raise TypeError("The simulator must be a function of theta, and summary a function or None.")
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral)):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    check_count("chunk_size", chunk_size)
    check_count("simulations_per_draw", simulations_per_draw)
    budget = _checked_budget(max_simulations, calibration, fit_settings)
    direct = _direct_likelihood(likelihood) or likelihood_of(posterior)
    names = _chosen(checks, posterior, direct, calibration)
    if likelihood is None and direct is not None and posterior is not None:
        simulations_per_draw = simulations_per_draw or posterior.details.get("simulations_per_draw")

    known_prior = Prior(prior, device)
    _check_same_prior(posterior, known_prior)
    if posterior is not None and posterior.inputs.trials:
        raise ValueError("diagnose judges summaries of whole data sets. For trials, use plot_predictive.")
    named = (posterior is not None and posterior.inputs.layout is not None) if named is None else named
    plain = as_plain(simulator, observed, summary, known_prior.layout if named else None)
    simulator, data, summary = plain.simulator or simulator, plain.observed, plain.summary
    job, summary_names, results = Job(simulator, summary), summary_names or plain.summary_names, {}
    most_screened = (
        MOST_FOR_A_COVARIANCE if direct is None and posterior and is_beyond_gaussian(posterior) else math.inf
    )
    with Run(seed, budget, progress=progress) as run, globals_preserved(known_prior.device):
        if names:
            with open_workers(workers, job) as pool:
                experiment = Experiment(job, data, known_prior, run, pool, chunk_size, summary_names)
                experiment.prepare(lambda count, _: known_prior.sample(count, run.next_seed()), most_screened)
                settings, dim = direct or Unbiased(), len(experiment.observed)
                size = int(simulations_per_draw or settings.default_simulations(dim))
                settings.check_simulations(size, dim)
                allowance = _USUAL_ALLOWANCE - budget.spent
                if budget.max_simulations is not None:
                    allowance = int(budget.remaining) // (5 if calibration else 1)
                examination = Examination(experiment, posterior, settings, size, allowance)
                results = {name: getattr(examination, name)() for name in names}
        if calibration:
            shared = {"summary": summary, "workers": workers, "chunk_size": chunk_size, "device": device}
            refit = _as_fitted(posterior, direct) | shared | dict(fit_settings or {})
            results["calibration"] = judge_calibration(
                measure_calibration(simulator, prior, calibration, run, refit, data.isnan())
            )
    return Diagnosis(results, budget.spent, run.seed)


def _checked_budget(max_simulations: Any, calibration: int, fit_settings: Mapping[str, Any] | None) -> Budget:
    if isinstance(max_simulations, float) and max_simulations.is_integer():
        max_simulations = int(max_simulations)
    check_count("calibration", calibration, FEWEST_FITS if calibration != 0 else 0)
    if fit_settings is not None and not calibration:
        raise ValueError("fit_settings are for the calibration fits. Set calibration, to 100 for example.")
    if refused := {"seed", "run_dir", "resume"} & set(fit_settings or {}):
        raise ValueError(f"fit_settings cannot hold {refused.pop()}, since there are many fits.")
    check_count(
        "max_simulations",
        max_simulations,
        _SMALLEST_BUDGET + 2 * FEWEST_SIMULATIONS_A_FIT * (calibration or 0),
    )
    return Budget(max_simulations)


def _direct_likelihood(likelihood: Any) -> LikelihoodSettings | None:
    settings = Parts(likelihood).likelihood
    if settings is None or settings.pooled:
        return None
    if not isinstance(settings, SYNTHETIC):
        raise ValueError(f"diagnose judges the synthetic likelihoods, and {likelihood!r} is not one of them.")
    return settings


def _chosen(
    checks: Sequence[str] | None,
    posterior: Posterior | None,
    direct: LikelihoodSettings | None,
    calibration: int,
) -> list[str]:
    """In a fixed order, with the check that spends the rest of the budget last."""
    known = BEFORE_A_FIT + AFTER_A_FIT
    if checks is None:
        if posterior is None:
            return list(BEFORE_A_FIT)
        weighable = not (isinstance(posterior.approximation, Draws) or is_beyond_gaussian(posterior))
        applies = {"noise": direct is not None, "importance": weighable}
        return [name for name in known if applies.get(name, True)]
    checks = [checks] if isinstance(checks, str) else list(checks)
    for name in checks:
        if name == "calibration":
            raise ValueError("Ask for calibration by its number of fits, such as calibration=100.")
        check_choice("check", name, known)
        if posterior is None and name in AFTER_A_FIT:
            raise ValueError(f"The check {name} needs a posterior.")
    if not checks and not calibration:
        raise ValueError(f"checks is empty. Choose from: {', '.join(known)}.")
    return [name for name in known if name in checks]


def _check_same_prior(posterior: Posterior | None, prior: Prior) -> None:
    if posterior is None:
        return
    if posterior.names != prior.map.names:
        raise ValueError(f"The posterior is over {posterior.names}, but the prior is over {prior.map.names}.")
    if prior.map.contains(posterior.reference_draws.to(prior.device)).double().mean() < 0.9:
        raise ValueError(
            "The posterior lies outside this prior's support. Pass the prior that it was fitted with."
        )


def _as_fitted(posterior: Posterior | None, direct: LikelihoodSettings | None) -> dict[str, Any]:
    """The posterior's method, and the parts that its user, not `auto`, must have chosen."""
    if posterior is None:
        return {"likelihood": direct}
    settings: dict[str, Any] = {"method": posterior.method} if posterior.method in METHODS else {}
    chosen = ("diagonal", "skewed") if "emulator" in posterior.details else ("diagonal", "skewed", "mixture")
    if posterior.details.get("family") in chosen:
        settings["family"] = posterior.details["family"]
    return settings | ({} if type(direct) is Unbiased else {"likelihood": direct})
