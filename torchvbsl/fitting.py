"""The front door."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_choice, check_count, check_positive
from torchvbsl.auto import Auto
from torchvbsl.auto.mixtures import fit_mixture, single
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.likelihoods import Estimated
from torchvbsl.likelihoods.pooled import PoolWanted
from torchvbsl.parts import METHODS
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import within_prior
from torchvbsl.posterior.predictive import Inputs
from torchvbsl.problem.adapters import PerDataset, as_plain
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.prior import Prior
from torchvbsl.problem.problem import NoSimulator, Problem
from torchvbsl.problem.recorded import Recorded
from torchvbsl.problem.start import resolve_start
from torchvbsl.problem.trials import as_plain_trials, read_conditions
from torchvbsl.run.budget import Budget, BudgetExhausted
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import INTERRUPTED, InferenceWarning, Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.simulation.workers import Workers, open_workers
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.method import Estimate, Method
from torchvbsl.variational.trainer import TrainerSettings
from torchvbsl.variational.vbsl import VBSL
from torchvbsl.verdict import conclude

if TYPE_CHECKING:
    from torchvbsl.problem.reuse import Reuse

_SMALLEST_BUDGET = 8
_PRIOR_DRAWS = 16_384
_PARTS = {"likelihood", "gradient", "family", "optimizer"}


def fit(
    simulator: Callable[..., Any] | None,
    prior: Any,
    observed: Any,
    *,
    summary: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    likelihood: Any = None,
    gradient: Any = None,
    family: Any = None,
    optimizer: Any = None,
    start: Posterior | Mapping[str, tuple[float, float]] | None = None,
    max_simulations: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    workers: Any = 1,
    chunk_size: int | None = None,
    device: torch.device | str | None = None,
    run_dir: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    summary_names: Sequence[str] | None = None,
    trainer: TrainerSettings | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    simulations: Any = None,
    timeout: float | None = None,
    named: bool = False,
    trials: bool = False,
    conditions: Any = None,
) -> Posterior:
    """The posterior of a model that can be simulated, given its summaries of `observed`.

    Args:
        simulator: `[B, p]` parameters to `B` data sets. Wrap a function of one draw in `per_draw`.
            None fits the rows of `simulations` alone, as does `max_simulations=0`.
        prior: A distribution, or a dict from names to distributions, functions of earlier names or values.
        observed: One data set, in the simulator's form. Labels are matched by name, and NaN is a gap.
        summary: `[B, ...]` data sets to `[B, d]`, or a `per_dataset`. None: the flattened data.
        method: A name, or a method's settings such as `VBSL(draws=200)`.
        likelihood, gradient, family, optimizer: A name, settings, your own object or a factory.
        start: A `Posterior`, or `{name: (mean, sd)}`, for some or all parameters. None: the prior.
        max_simulations, max_time: Hard budgets, the second in seconds.
        seed: Any integer. None draws one, and records it in the posterior.
        workers: A number of processes, a `concurrent.futures.Executor` or a Dask `Client`.
        chunk_size: The most rows in one call of the simulator.
        device: Where tensors live. None: the prior's device.
        run_dir: The folder for TensorBoard events, the checkpoint and the results.
        resume: Go on from the checkpoint in `run_dir`, if there is one.
        progress: Show a progress bar on standard error.
        summary_names: What messages call each summary.
        trainer: Settings of the Lightning loop.
        hyperparameters: More columns for TensorBoard's HParams tab.
        notes: Sentences to carry into the posterior's warnings, such as faults in the data file.
        simulations: A `Simulations`, its folder, or a table. Its rows are used, and new ones are added.
        timeout: Seconds for one call of the simulator. A call that overruns is ended, and counts as failed.
        named: Give the simulator a dict from names to values.
        trials: The simulator returns one trial a row, and `observed` holds independent trials.
        conditions: Each trial's known inputs, which the simulator gets as its second argument.
    """
    name, method = _resolve_method(method)
    parts = method.complete(Parts(likelihood, gradient, family, optimizer, _trainer_settings(trainer)))
    if simulations is not None and max_simulations == 0:
        simulator = max_simulations = None
    budget = _checked_budget(max_simulations, max_time)
    check_count("chunk_size", chunk_size)
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral)):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    simulates = parts.likelihood is None or parts.likelihood.needs_simulator
    check_positive("timeout", timeout)
    recorded = simulates and simulator is None and simulations is not None
    if recorded:
        budget = Budget(0, max_time)
    if simulations is not None and not (simulates and (not recorded or _reuses(parts))):
        raise ValueError(
            "Stored simulations can stand in for a simulator only under method='auto' with its own "
            "likelihood, and a likelihood that you estimate has no simulations to store."
        )
    if simulates and not (recorded or callable(simulator)):
        raise TypeError(f"The simulator must be a function of theta, not {type(simulator).__name__}.")
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function or None, not {type(summary).__name__}.")

    with torch.inference_mode(False), torch.enable_grad():
        free_prior = Prior(prior, device)
        first = resolve_start(start, free_prior)
        _refuse_unsuited(name, method, parts, free_prior, trials, conditions)
        layout = free_prior.layout if named else None
        data, observed_trials, notices = None, None, ()
        if trials:
            plain, observed_trials = as_plain_trials(simulator, observed, summary, layout, conditions)
        elif simulates:
            plain = as_plain(simulator, observed, summary, layout, _keeps_data(simulations, summary))
        if simulates:
            simulator, data, summary, labels, notices = plain
            summary_names = labels if trials or summary_names is None else summary_names
        folder = None if run_dir is None else Path(run_dir).expanduser()
        with (
            Run(seed, budget, folder, resume, progress, free_prior.device) as run,
            globals_preserved(free_prior.device),
        ):
            settings = {"method": name, **parts.names(), **_settings_of(method, parts)}
            run.checkpoint.identify(
                {"the parameters' names": free_prior.map.names, "the prior": free_prior.fingerprint()}
                | {
                    "the observed data's size": None if data is None else data.numel(),
                    "chunk_size": chunk_size,
                }
                | settings
                | ({} if observed_trials is None else {"the trials": observed_trials.values})
            )
            for sentence in notices:
                run.notice(sentence)
            for sentence in notes:
                run.warn(sentence)
            job = None
            if isinstance(parts.likelihood, Estimated):
                if named:
                    raise ValueError(
                        "named=True is for a simulator. A likelihood that you estimate gets the tensor theta."
                    )
                job = Job(parts.likelihood.function)
            reuse = None
            if data is not None:
                reuse = (
                    None
                    if simulations is None
                    else _reuse(simulations, free_prior, run, data, summary, recorded)
                )
                job = Job(
                    simulator or _absent, summary, keeps_data=reuse is not None and reuse.store.keep == "data"
                )
            with (
                nullcontext(Workers())
                if job is None or recorded
                else open_workers(workers, job, timeout) as pool
            ):
                if job is None or data is None:
                    calls_of = partial(Calls, run=run, workers=pool, chunk_size=chunk_size, timeout=timeout)
                    problem = Problem(free_prior, first, NoSimulator(free_prior, run, calls_of))
                    estimate = method.run(problem, parts, run)
                else:
                    kind = Recorded if recorded else Experiment
                    source = kind(
                        job,
                        data,
                        free_prior,
                        run,
                        pool,
                        chunk_size,
                        summary_names,
                        reuse,
                        timeout,
                        observed_trials,
                    )
                    problem = Problem(free_prior, first, source)
                    cut_short = _pilot(
                        source, problem, 0 if trials else method.most_screened(parts), recorded and not start
                    )
                    estimate = cut_short or _run(method, problem, parts, run)
            posterior = conclude(estimate, problem, run, name, parts.names())
            count = None if observed_trials is None else len(observed_trials.values)
            inputs = Inputs(layout, count, read_conditions(conditions, count or 0))
            posterior = dataclasses.replace(posterior, inputs=inputs, observed=observed)
            if folder is not None:
                from torchvbsl.posterior.report import write_report  # matplotlib is slow to import

                write_report(posterior, run, settings | dict(hyperparameters or {}))
    for sentence in posterior.warnings:
        warnings.warn(sentence, InferenceWarning, stacklevel=2)
    return posterior


def reuses_simulations(settings: Mapping[str, Any]) -> bool:
    """Whether a `fit` with these arguments would take rows from a store."""
    _, method = _resolve_method(settings.get("method", "auto"))
    chosen = Parts(**{kind: settings[kind] for kind in settings.keys() & _PARTS})
    return _reuses(method.complete(chosen))


def _refuse_unsuited(
    name: str, method: Method, parts: Parts, prior: Prior, trials: bool, conditions: Any
) -> None:
    if conditions is not None and not trials:
        raise ValueError("conditions are the known inputs of trials. Add trials=True.")
    if trials and not method.takes_trials(parts):
        raise ValueError(
            "trials=True learns the likelihood of one trial, which only method='auto' does, with its own "
            "likelihood and emulator. For any other, simulate whole data sets and summarise them."
        )
    if prior.layout.whole and not method.takes_whole_numbers(parts):
        raise ValueError(
            f"{prior.layout.whole[0]!r} is discrete, and method={name!r} with these parts would smooth over "
            "its chances. Use method='auto' with its own likelihood, or 'bsl_mcmc'."
        )


def _keeps_data(simulations: Any, summary: Any) -> bool:
    """Whether a `per_dataset` summary must leave the simulator's output raw, for a store."""
    if simulations is None or not isinstance(summary, PerDataset):
        return False
    from torchvbsl.problem.opening import keeps_data

    return keeps_data(simulations)


def _reuses(parts: Parts) -> bool:
    return parts.likelihood is not None and parts.likelihood.pooled


def _reuse(simulations: Any, prior: Prior, run: Run, data: Tensor, summary: Any, recorded: bool) -> "Reuse":
    from torchvbsl.problem.opening import open_store  # pandas and pyarrow are slow to import
    from torchvbsl.problem.reuse import Reuse

    store = open_store(simulations, prior.map.names, data.numel(), summary is not None)
    return Reuse(store, prior, run, grows=recorded)


def _absent(theta: Tensor) -> Tensor:
    raise ValueError("This fit has no simulator.")


def _pilot(experiment: Experiment, problem: Problem, most_screened: float, as_prior: bool) -> Estimate | None:
    """Prepare the experiment. If that is cut short, the best posterior so far is the start, or the prior."""
    try:
        experiment.prepare(problem.start.sample, most_screened)
    except (BudgetExhausted, KeyboardInterrupt) as stop:
        mixture = single(*problem.start)
        if as_prior:
            mixture = fit_mixture(problem.prior.sample(_PRIOR_DRAWS, 0), 16, 0.002, lambda: None)
        approximation = within_prior(MixtureNormal(*mixture), problem.prior)
        return Estimate(approximation, converged=False, unfinished=str(stop) or INTERRUPTED)
    return None


def _run(method: Method, problem: Problem, parts: Parts, run: Run) -> Estimate:
    """A method that asks for the pooled likelihood gets the default loop, then steps with its own parts."""
    try:
        return method.run(problem, parts, run)
    except PoolWanted as wanted:
        if not isinstance(method, VBSL | Auto):
            raise ValueError("The pooled likelihood needs a variational method.") from None
        parts = dataclasses.replace(parts, likelihood=wanted.settings)
        return Auto(method.tolerance).emulate(problem, parts, run, getattr(method, "iterations", None))


def _resolve_method(method: Any) -> tuple[str, Method]:
    if isinstance(method, str):
        check_choice("method", method, METHODS)
        method = METHODS[method]
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if not isinstance(method, Method):
        raise TypeError(f"method must be a name ({', '.join(METHODS)}) or its settings, not {method!r}.")
    return next(
        (name for name, kind in METHODS.items() if type(method) is kind), type(method).__name__
    ), method


def _trainer_settings(trainer: Any) -> TrainerSettings:
    if trainer is not None and not isinstance(trainer, TrainerSettings):
        raise TypeError(
            f"trainer must be TrainerSettings, not {type(trainer).__name__}. "
            "To use several cores or machines, spread the simulations with `workers`."
        )
    return trainer or TrainerSettings()


def _checked_budget(max_simulations: Any, max_time: float | None) -> Budget:
    if isinstance(max_simulations, float) and max_simulations.is_integer():
        max_simulations = int(max_simulations)  # people write 1e5
    check_count("max_simulations", max_simulations, _SMALLEST_BUDGET)
    check_positive("max_time", max_time)
    return Budget(None if max_simulations is None else int(max_simulations), max_time)


def _settings_of(method: Method, parts: Parts) -> dict[str, Any]:
    """The plain settings of the method and its parts, under their command-line keys."""
    groups = {"method": method, "emulator": getattr(method, "emulator", None)} | {
        kind: getattr(parts, kind) for kind in parts.chosen()
    }
    values = {
        f"{group}.{key}": value.item() if type(value).__module__ == "numpy" and value.ndim == 0 else value
        for group, settings in groups.items()
        if dataclasses.is_dataclass(settings) and not isinstance(settings, type)
        for key, value in vars(settings).items()
    }
    return {key: value for key, value in values.items() if isinstance(value, bool | int | float | str | None)}
