"""`diagnose`, which runs the checks. They use a fit's own simulations before they run new ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import torch

from torchvbsl.api.diagnostics.calibration import (
    FEWEST_FITS,
    FEWEST_SIMULATIONS_A_FIT,
    judge_calibration,
    measure_calibration,
)
from torchvbsl.api.diagnostics.examination import SYNTHETIC, Examination, is_beyond_gaussian, likelihood_of
from torchvbsl.api.diagnostics.from_kept_rows import FromKeptRows, kept_rows_for
from torchvbsl.api.diagnostics.of_rows import CHECKS, FEWEST_TABLES, TableChecks
from torchvbsl.api.diagnostics.results import Check, Diagnosis
from torchvbsl.arguments import check_choice, check_count
from torchvbsl.auto.selection import MOST_FOR_A_COVARIANCE
from torchvbsl.likelihoods import LikelihoodSettings, Unbiased
from torchvbsl.parts import METHODS
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.adapters import as_array_model
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.noise import Noise
from torchvbsl.problem.noisy import NoisyExperiment
from torchvbsl.run.budget import Budget
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.simulation.workers import open_workers
from torchvbsl.variational.assembly import Parts

BEFORE_A_FIT = ("prior_predictive", "normality", "noise")
AFTER_A_FIT = ("posterior_predictive", "held_out", "importance")
_USUAL_ALLOWANCE = 100_000
_SHARE_OF_THE_FIT = 0.25
_FEWEST_TO_SIMULATE = 24
"""With fewer simulations than this, the pilot would leave none for a check."""
_CHECKS_SHARING = 5
"""Each check gets `1 / _CHECKS_SHARING` of the allowance, and the importance check takes what is left."""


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
    noise: Any = None,
) -> Diagnosis:
    """Checks a model or its fit, from the fit's own simulations where they suffice.

    The arguments that are not listed are as in `fit`.

    Args:
        posterior: A fit of this simulator, prior and data. None runs the checks that need no fit.
        checks: Some of prior_predictive, normality, noise, posterior_predictive, held_out and importance.
        likelihood, simulations_per_draw: The synthetic likelihood to judge. None: the posterior's own.
        calibration: How many fits to simulated data sets to rank the truth in. 0 skips that check.
        fit_settings: Arguments for the calibration fits. They override the posterior's method and likelihood.
        max_simulations: A hard budget. None: a quarter of the fit's simulations, or 100,000 without a fit or
            for `checks` or a likelihood that you name. Either way, the calibration fits take what they need.
        named, noise: As in `fit`. None takes them from the posterior's fit.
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
    is_specific = checks is not None or likelihood is not None or simulations_per_draw is not None
    if likelihood is None and direct is not None and posterior is not None:
        simulations_per_draw = simulations_per_draw or posterior.details.get("simulations_per_draw")

    if posterior is not None and posterior.inputs.trials:
        if direct is not None or (checks is not None and not set(names) <= set(CHECKS)):
            raise ValueError(
                f"A fit of trials or groups has the checks {', '.join(CHECKS)} and calibration alone."
            )
        settings_of_fits = {
            "workers": workers,
            "chunk_size": chunk_size,
            "device": device,
            **(fit_settings or {}),
        }
        chosen = [name for name in names if name in CHECKS]
        allowance = _allowance(budget, posterior, is_specific, calibration) // max(len(chosen), 1)
        with Run(seed, budget, progress=progress) as run, globals_preserved(posterior.inputs.usable_device):
            run.enter("checking")
            tables = TableChecks(posterior, simulator, observed, summary, run)
            if is_specific and max_simulations is None:
                allowance = max(allowance, FEWEST_TABLES * posterior.inputs.trials)
            results = {name: tables.predictive(name, allowance) for name in chosen}
            results |= (
                {"calibration": tables.calibration(calibration, prior, settings_of_fits)}
                if calibration
                else {}
            )
        return Diagnosis(results, budget.spent, run.seed)

    known_prior = Prior(prior, device)
    _check_same_prior(posterior, known_prior)
    named = (posterior is not None and posterior.inputs.layout is not None) if named is None else named
    if noise is None and posterior is not None and posterior.inputs.noise is not None:
        noise = posterior.inputs.noise.rebuilt(observed).given
    stated = None if noise is None else Noise(noise, known_prior.layout, observed)
    layout = known_prior.layout if stated is None else stated.simulator_layout
    plain = as_array_model(simulator, observed, summary, layout if named else None, stated is not None)
    data, summary_names = plain.observed, summary_names or plain.summary_names
    job = Job(plain.simulator or simulator, plain.summary, columns=None if stated is None else stated.columns)
    kind: Callable[..., Experiment] = (
        Experiment if stated is None else partial(NoisyExperiment, stated, False)
    )
    most_screened = (
        MOST_FOR_A_COVARIANCE if direct is None and posterior and is_beyond_gaussian(posterior) else math.inf
    )
    allowance = _allowance(budget, posterior, is_specific, calibration)
    with Run(seed, budget, progress=progress) as run, globals_preserved(known_prior.device):
        run.enter("checking")
        kept, free = kept_rows_for(posterior, job, data), {}
        if posterior is not None and kept is not None:
            free = _without_simulating(FromKeptRows(posterior, kept), names, direct is not None)
        if checks is None and "held_out" not in free:
            names = [name for name in names if name != "held_out"]
        # A stated budget buys fresh likelihoods for the importance check, which then tests the emulator too.
        paid = [name for name in names if name not in free or (name == "importance" and max_simulations)]
        paid = [name for name in paid if name != "held_out"]
        results = {name: free.get(name) or _not_judged(name) for name in names}
        if paid and allowance >= _FEWEST_TO_SIMULATE:
            with open_workers(workers, job) as pool, budget.capped(allowance):
                experiment = kind(job, data, known_prior, run, pool, chunk_size, summary_names)
                experiment.prepare(lambda count, _: known_prior.sample(count, run.next_seed()), most_screened)
                settings, dim, left = direct or Unbiased(), len(experiment.observed), int(budget.remaining)
                size = int(simulations_per_draw or settings.default_simulations(dim))
                settings.check_simulations(size, dim)
                share = left // (_CHECKS_SHARING if "importance" in paid or posterior is None else len(paid))
                examination = Examination(experiment, posterior, settings, size, left, share, kept)
                for name in paid:
                    check = getattr(examination, name)()
                    results[name] = free[name] if check.passed is None and name in free else check
        if calibration:
            refit = _as_fitted(posterior, direct) | {
                "workers": workers,
                "chunk_size": chunk_size,
                "device": device,
            }
            if stated is None:
                refit |= {"simulator": job.simulator, "summary": job.summary}
            else:  # The noise finds the data by their labels, so the fits need the user's own functions.
                refit |= {"simulator": simulator, "summary": summary, "named": named, "noise": noise}
            refit |= dict(fit_settings or {})
            results["calibration"] = judge_calibration(
                measure_calibration(job, prior, calibration, run, refit, data.isnan(), stated)
            )
    return Diagnosis(results, budget.spent, run.seed)


def _allowance(budget: Budget, posterior: Posterior | None, is_specific: bool, calibration: int) -> int:
    """The number of simulations for all checks but calibration. `is_specific`: the user chose the checks."""
    if budget.max_simulations is not None:
        return budget.max_simulations // (_CHECKS_SHARING if calibration else 1)
    fitted = 0 if posterior is None else posterior.num_simulations + posterior.num_reused
    return (
        _USUAL_ALLOWANCE
        if is_specific or not fitted
        else min(_USUAL_ALLOWANCE, int(_SHARE_OF_THE_FIT * fitted))
    )


def _without_simulating(own: FromKeptRows, names: list[str], is_direct: bool) -> dict[str, Check]:
    """The checks that the fit's kept simulations answer. Those say nothing of a direct likelihood."""
    names = [name for name in names if not (is_direct and name in ("normality", "importance"))]
    return {name: check for name in names if (check := getattr(own, name)()) is not None}


def _not_judged(name: str) -> Check:
    if name == "held_out":
        return Check(
            None, "Only the default method holds rows out, and this posterior kept none for these data."
        )
    return Check(None, "The fit kept too few simulations for this check: raise max_simulations.")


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
        2 * FEWEST_SIMULATIONS_A_FIT * (calibration or 0),
    )
    return Budget(max_simulations)


def _direct_likelihood(likelihood: Any) -> LikelihoodSettings | None:
    """The settings of a direct likelihood, which simulates afresh at each θ. None for an emulated one."""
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
    """The checks to run, in a fixed order. The one that spends the rest of the budget is last."""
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
    """Arguments for a refit: the posterior's method, and any parts that the user must have chosen."""
    if posterior is None:
        return {"likelihood": direct}
    settings: dict[str, Any] = {"method": posterior.method} if posterior.method in METHODS else {}
    chosen = ("diagonal", "skewed") if "emulator" in posterior.details else ("diagonal", "skewed", "mixture")
    if posterior.details.get("family") in chosen:
        settings["family"] = posterior.details["family"]
    return settings | ({} if type(direct) is Unbiased else {"likelihood": direct})
