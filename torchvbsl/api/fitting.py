"""`fit`, which every use of a method goes through."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.api.preparation import Preparation
from torchvbsl.auto import Auto
from torchvbsl.groups import fit_groups
from torchvbsl.method import Estimate, Method
from torchvbsl.posterior import Posterior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import InferenceWarning, Run
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.trainer import TrainerSettings, complete_logs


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
    reference: Any = None,
    noise: Any = None,
    groups: Any = None,
) -> Posterior:
    """The posterior of a model that can be simulated, given its summaries of `observed`.

    Args:
        simulator: Maps `[B, p]` parameters to `B` data sets. Wrap a function of one draw in `per_draw`.
            None fits the rows of `simulations` alone, as does `max_simulations=0`.
        prior: A distribution, or a dict from names to distributions, functions of earlier names or values.
        observed: One data set, in the simulator's form. Labels are matched by name, and NaN is a gap.
        summary: A function from `[B, ...]` data sets to `[B, d]`, or a `per_dataset`. None flattens the data.
        method: A name, or a method's settings such as `VBSL(draws=200)`.
        likelihood, gradient, family, optimizer: A name, settings, your own object or a factory.
        start: A `Posterior`, or `{name: (mean, sd)}`, for some or all parameters. None: the prior.
        max_simulations, max_time: Hard budgets, in simulations and in seconds.
        seed: Any integer. None draws one, and records it in the posterior.
        workers: A number of processes, a `concurrent.futures.Executor` or a Dask `Client`.
        chunk_size: The most rows in one call of the simulator.
        device: Where tensors live. None: the prior's device.
        run_dir: The folder for TensorBoard events, the checkpoint and the results.
        resume: Go on from the checkpoint in `run_dir`, if there is one.
        progress: Show a progress bar on standard error.
        summary_names: What messages call each summary.
        trainer: Settings of the Lightning loop, with any logger, callbacks and profiler.
        hyperparameters: More columns for TensorBoard's HParams tab.
        notes: Sentences to carry into the posterior's warnings, such as faults in the data file.
        simulations: A `Simulations`, its folder, or a table. Its rows are used, and new ones are added.
        timeout: Seconds for one call of the simulator. A call that overruns is ended, and counts as failed.
        named: Give the simulator a dict from names to values.
        trials: The simulator returns one trial a row, and `observed` holds independent trials.
        conditions: Each trial's or group's known inputs, which the simulator gets as its second argument.
        reference: Draws, a posterior or a run's folder to measure against, in `details` and the curves.
        noise: The sd of Gaussian noise on the simulator's output, or a function from that output and some
            of the prior's names to a torch distribution of `observed`. The simulator does not get them.
        groups: A label for each row of `observed`, for a prior with `per_group` entries. A row is one trial
            with `trials=True`, and otherwise one group's whole data set.
    """
    arguments = FitArguments(
        simulator=simulator,
        prior=prior,
        observed=observed,
        summary=summary,
        method=method,
        likelihood=likelihood,
        gradient=gradient,
        family=family,
        optimizer=optimizer,
        start=start,
        max_simulations=max_simulations,
        max_time=max_time,
        seed=seed,
        workers=workers,
        chunk_size=chunk_size,
        device=device,
        summary_names=summary_names,
        trainer=trainer,
        notes=notes,
        simulations=simulations,
        timeout=timeout,
        named=named,
        trials=trials,
        conditions=conditions,
        reference=reference,
        noise=noise,
        groups=groups,
    )
    folder = None if run_dir is None else Path(run_dir).expanduser()
    with torch.inference_mode(False), torch.enable_grad():
        ready = Preparation(arguments)
        with (
            Run(seed, ready.budget, folder, resume, progress, ready.prior.device, curves=ready.curves) as run,
            globals_preserved(ready.prior.device),
        ):
            with ExitStack() as workers:
                problem, cut_short = ready.open(run, workers)
                estimate = cut_short or _run(ready.method, problem, ready.parts, run)
            posterior = ready.posterior(estimate, problem, run)
            settings = ready.settings | ready.parts.recorded_names() | dict(hyperparameters or {})
            complete_logs(ready.parts.trainer, settings, [] if ready.parts.optimizer else posterior.history)
            if folder is not None:
                from torchvbsl.posterior.report import write_report  # Importing matplotlib is slow.

                write_report(posterior, run, settings)
    if run.budget.interruption.requested:  # The interruption may have come while the report was written.
        posterior = dataclasses.replace(posterior, details=posterior.details | {"interrupted": True})
    for sentence in posterior.warnings:
        warnings.warn(sentence, InferenceWarning, stacklevel=2)
    return posterior


def _run(method: Method, problem: Problem, parts: Parts, run: Run) -> Estimate:
    """Runs the method. Groups have a loop of their own, and the pooled likelihood uses that of `Auto`."""
    if problem.hierarchy is not None:
        return fit_groups(problem, parts, run, method.when_pooled()[0])
    is_pooled = getattr(parts.likelihood, "pooled", False) and not isinstance(method, Auto)
    result = parts.likelihood if is_pooled else method.run(problem, parts, run)
    if isinstance(result, Estimate):
        return result
    tolerance, iterations = method.when_pooled()
    return Auto(tolerance).emulate(problem, dataclasses.replace(parts, likelihood=result), run, iterations)
