"""Turns the arguments of `fit` into a problem for a method, and the method's estimate into a posterior."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.api.verdict import conclude
from torchvbsl.arguments import check_choice, check_count, check_positive
from torchvbsl.checks.reference import Reference
from torchvbsl.data.labels import in_observed_order
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.method import Estimate, Method
from torchvbsl.particles.mixtures import single
from torchvbsl.parts import METHODS
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws, within_prior
from torchvbsl.posterior.from_particles import density_through
from torchvbsl.posterior.predictive import GroupRecord, Inputs, NoiseRecord
from torchvbsl.priors.hierarchy import Hierarchy
from torchvbsl.priors.per_group import Groups
from torchvbsl.priors.prior import Prior
from torchvbsl.priors.start import resolve_start
from torchvbsl.problem.adapters import ArrayModel, PerDataset, as_array_model
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.noise import Noise
from torchvbsl.problem.noisy import NoisyExperiment
from torchvbsl.problem.problem import NoSimulator, Problem
from torchvbsl.problem.recorded import Recorded
from torchvbsl.problem.trials import as_trial_model, read_conditions, read_trials
from torchvbsl.run.budget import Budget, BudgetExhausted
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import INTERRUPTED, Curves, InferenceWarning, Run
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import Workers, open_workers
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.trainer import TrainerSettings

if TYPE_CHECKING:
    from torchvbsl.problem.stored.reuse import Reuse

_SMALLEST_BUDGET = 8
_PRIOR_DRAWS, _GROUPED_PRIOR_DRAWS = 8192, 2000
_PARTS = ("likelihood", "gradient", "family", "optimizer")


class Preparation:
    """Checks the arguments of `fit` before anything is simulated, and builds the problem from them."""

    def __init__(self, given: FitArguments) -> None:
        conditions = in_observed_order(given.conditions, given.observed, "conditions")
        self._given = given = dataclasses.replace(given, conditions=conditions)
        self.name, self.method, self.parts = chosen_method(given)
        simulator, summary, simulations = given.simulator, given.summary, given.simulations
        most = given.max_simulations
        if simulations is not None and most == 0:
            simulator = most = None
        simulates = self.parts.likelihood is None or self.parts.likelihood.needs_simulator
        self._recorded = simulates and simulator is None and simulations is not None
        self.budget = _checked_budget(most, given.max_time, self._recorded)
        _check_plain_arguments(given, simulates and not self._recorded)
        if simulations is not None and not (simulates and (not self._recorded or _reuses(self.parts))):
            raise ValueError(
                "Stored simulations can stand in for a simulator only under method='auto' with its own "
                "likelihood, and a likelihood that you estimate has no simulations to store."
            )
        self._hierarchy = None if given.groups is None else _hierarchy_of(given)
        hierarchy = self._hierarchy
        self.prior = Prior(given.prior, given.device) if hierarchy is None else hierarchy.single
        self.start = resolve_start(given.start, self.prior)
        self._refuse_unsuited(simulates)
        names, reference = self.prior.map.names if hierarchy is None else hierarchy.names, given.reference
        self._reference = None if reference is None else Reference(reference, names)
        self.curves = Curves(names, None if self._reference is None else self._reference.errors)
        self.curves = self.curves if hierarchy is None else Curves(hierarchy.top.map.names)
        self._noise = None if given.noise is None else Noise(given.noise, self.prior.layout, given.observed)
        taker = self._noise or hierarchy
        self._columns = None if taker is None else taker.columns
        """The indices of the parameters that the simulator gets, or None if it gets all."""
        layout = (self.prior.layout if taker is None else taker.simulator_layout) if given.named else None
        self._plain: ArrayModel | None = None
        self._trials, self.inputs = None, Inputs(layout, device=str(self.prior.device))
        if given.trials or hierarchy is not None:
            self._plain, self._trials = as_trial_model(
                simulator, given.observed, summary, layout, given.conditions, are_trials=given.trials
            )
            count = len(self._trials.values)
            self.inputs = self.inputs._replace(
                trials=count,
                conditions=read_conditions(given.conditions, count),
                groups=None if hierarchy is None else GroupRecord.of(hierarchy),
            )
        elif simulates:
            keeps_data = self._noise is not None or _keeps_data(simulations, summary)
            self._plain = as_array_model(simulator, given.observed, summary, layout, keeps_data)
        if self._noise is not None:
            self.inputs = self.inputs._replace(noise=NoiseRecord.of(self._noise, self.prior.layout))
        self.settings = {"method": self.name, **self.parts.names(), **_settings_of(self.method, self.parts)}
        """The scalar settings of the method and its parts, under their command-line keys."""

    def open(self, run: Run, stack: ExitStack) -> tuple[Problem, Estimate | None]:
        """Starts the workers, runs the pilot (the first simulations), and returns the problem.

        The estimate is None, unless the budget or the user cut the pilot short. It is then the start.
        """
        given, plain, prior = self._given, self._plain, self.prior
        self._introduce(run)
        calling: dict[str, Any] = {"chunk_size": given.chunk_size, "timeout": given.timeout}

        def workers_for(job: Job) -> Workers:
            return stack.enter_context(open_workers(given.workers, job, given.timeout))

        if plain is None:
            own = self.parts.likelihood
            pool = Workers() if own.job() is None else workers_for(own.job())
            calls_of = partial(Calls, run=run, workers=pool, **calling)
            return Problem(prior, self.start, NoSimulator(prior, run, calls_of)), None
        try:
            with run.collecting_warnings():
                reuse = None if given.simulations is None else self._reuse(plain, run)
        except (BudgetExhausted, KeyboardInterrupt) as stop:
            unopened = NoSimulator(prior, run, partial(Calls, run=run, workers=Workers(), **calling))
            return Problem(prior, self.start, unopened, self._hierarchy), self._cut_short(stop)
        job = Job(
            plain.simulator or _absent,
            plain.summary,
            keeps_data=reuse is not None and reuse.store.keep == "data",
            columns=self._columns,
        )
        names = plain.summary_names if self._trials or given.summary_names is None else given.summary_names
        kind: Callable[..., Experiment]
        kind, pool = (Recorded, Workers()) if self._recorded else (Experiment, workers_for(job))
        kind = kind if self._noise is None else partial(NoisyExperiment, self._noise, _reuses(self.parts))
        source = kind(
            job,
            plain.observed,
            prior,
            run,
            pool,
            summary_names=names,
            reuse=reuse,
            trials=self._trials,
            entries=plain.entries,
            batch_size=getattr(self.method, "batch_size", None),
            **calling,
        )
        problem = Problem(prior, self.start, source, self._hierarchy)
        run.enter("simulating")
        try:
            source.prepare(self.start.sample, 0 if self._trials else self.method.most_screened(self.parts))
        except (BudgetExhausted, KeyboardInterrupt) as stop:
            return problem, self._cut_short(stop)
        return problem, None

    def _cut_short(self, stop: BaseException) -> Estimate:
        approximation = within_prior(MixtureNormal(*single(*self.start)), self.prior)
        return Estimate(approximation, converged=False, unfinished=str(stop) or INTERRUPTED)

    def posterior(self, estimate: Estimate, problem: Problem, run: Run) -> Posterior:
        if not run.history and not estimate.converged and estimate.mc_error is None:
            estimate = self._as_it_began(estimate, problem)
        posterior = conclude(
            estimate, problem, run, self.name, self.parts.recorded_names(), self.method.is_strict
        )
        errors = {} if self._reference is None else self._reference.judge(posterior)
        return dataclasses.replace(
            posterior,
            inputs=self.inputs,
            observed=self._given.observed,
            details=posterior.details | errors,
            seconds=round(run.budget.elapsed - errors.get("reference_seconds", 0), 3),
        )

    def _as_it_began(self, estimate: Estimate, problem: Problem) -> Estimate:
        """The estimate of a fit that ended before its first step: the prior itself, or the user's start."""
        sentence = "No simulation has shaped it yet, so it is the {}."
        if self._hierarchy is not None:
            draws = Draws(problem.prior_draws(_GROUPED_PRIOR_DRAWS)[None], self._hierarchy.names)
            return dataclasses.replace(estimate, approximation=draws, obstacle=sentence.format("prior"))
        if not problem.starts_at_prior:
            return dataclasses.replace(estimate, obstacle=sentence.format("start"))
        approximation = density_through(self.prior.sample(_PRIOR_DRAWS, 0), self.prior)
        return dataclasses.replace(estimate, approximation=approximation, obstacle=sentence.format("prior"))

    def _introduce(self, run: Run) -> None:
        """Tells the checkpoint which fit it belongs to, and records the warnings that need no simulations."""
        plain = self._plain
        facts = {
            "the parameters' names": self.prior.map.names,
            "the prior": self.prior.fingerprint(),
            "the observed data's size": None if plain is None else plain.observed.numel(),
            "chunk_size": self._given.chunk_size,
        }
        if self._noise is not None or "the noise" in run.checkpoint.identity:
            facts["the noise"] = self._noise and self._noise.names
        if self._hierarchy is not None:
            facts["the groups"] = self._hierarchy.groups.of_rows
        run.checkpoint.identify(
            facts | self.settings | ({"the trials": self._trials.values} if self._trials else {})
        )
        for sentence in () if plain is None else plain.notices:
            run.notice(sentence)
        if coarse := self.prior.too_coarse():
            sentence = (
                f"float32 can tell few values apart within the prior of {', '.join(coarse)}. "
                "Centre it, or build the prior from float64 tensors."
            )
            warnings.warn(sentence, InferenceWarning, stacklevel=4)  # The user may want to stop at once.
            run.warn(sentence)
        if _is_trainable(self._given.summary):
            run.warn(
                "The summary is a network, and is used with the weights that it has. To have it trained on "
                "the simulations, pass it as method=Auto(embedding=network) instead. If it is trained "
                "already, call its requires_grad_(False)."
            )
        for sentence in (*self._given.notes, *(() if plain is None else plain.warnings)):
            run.warn(sentence)

    def _reuse(self, plain: ArrayModel, run: Run) -> "Reuse":
        """Opens the store of simulations, so that the fit can take rows from it."""
        from torchvbsl.problem.stored.opening import open_store  # Importing pandas and pyarrow is slow.
        from torchvbsl.problem.stored.reuse import Reuse

        run.enter("reading the store")
        store = open_store(
            self._given.simulations,
            [
                name
                for i, name in enumerate(self.prior.map.names)
                if self._columns is None or i in self._columns
            ],
            plain.observed.numel(),
            plain.summary is not None or callable(self._given.noise),
            plain.labels,
        )
        if self._recorded and self._given.simulator is not None and store.needs_checking:
            run.warn(
                "With max_simulations=0, nothing can test that this simulator made the stored rows. "
                "Allow some simulations, or pass None as the simulator to use the rows untested."
            )
        labels = plain.labels if store.keep == "data" or plain.summary is None else plain.summary_names
        return Reuse(store, self.prior, run, self._recorded, self._columns, labels, self._given.timeout)

    def _refuse_unsuited(self, simulates: bool) -> None:
        given, whole = self._given, self.prior.layout.whole
        if given.named and not simulates:
            raise ValueError("named=True is for a simulator. A likelihood that you estimate gets the tensor.")
        has_rows = given.trials or given.groups is not None
        if given.noise is not None and (has_rows or not simulates):
            raise ValueError(
                "noise is for a simulator of whole data sets. With trials=True or groups, add the noise "
                "inside the simulator. A likelihood that you estimate holds its noise already."
            )
        if given.conditions is not None and not has_rows:
            raise ValueError(
                "conditions are the known inputs of trials or groups. Add trials=True, or groups."
            )
        if has_rows and not self.method.takes_trials(self.parts):
            raise ValueError(
                "trials=True and groups learn the likelihood of one row, which only method='auto' does, "
                "with its own likelihood and emulator. For any other, simulate whole data sets and "
                "summarise them."
            )
        if given.groups is not None and getattr(self.method, "rounds", None):
            raise ValueError("A fit of groups chooses its own batches. Leave out rounds.")
        if whole and not self.method.takes_whole_numbers(self.parts):
            raise ValueError(
                f"{whole[0]!r} is discrete, and method={self.name!r} with these parts would smooth over "
                "its chances. Use method='auto' with its own likelihood, or 'bsl_mcmc'."
            )
        if self.parts.trainer.has_hooks and self.parts.optimizer is None:
            raise ValueError(
                f"method={self.name!r} takes no training steps, so it can have a logger "
                "but no callbacks or profiler."
            )


def _hierarchy_of(given: FitArguments) -> Hierarchy:
    count = len(read_trials(given.observed)[1])
    groups = Groups.read(given.groups, given.observed, count, given.trials)
    return Hierarchy(given.prior, given.device, groups, given.conditions)


def chosen_method(given: FitArguments) -> tuple[str, Method, Parts]:
    """The method's name, its settings, and its parts with the defaults filled in."""
    method: Any = given.method
    trainer = given.trainer
    if isinstance(method, str):
        check_choice("method", method, METHODS)
        method = METHODS[method]
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if not isinstance(method, Method):
        raise TypeError(f"method must be a name ({', '.join(METHODS)}) or its settings, not {method!r}.")
    if trainer is not None and not isinstance(trainer, TrainerSettings):
        raise TypeError(
            f"trainer must be TrainerSettings, not {type(trainer).__name__}. For a Trainer of your own, use "
            "torchvbsl.VariationalBayes. To use several cores, spread the simulations with `workers`."
        )
    name = next((name for name, kind in METHODS.items() if type(method) is kind), type(method).__name__)
    chosen = {kind: getattr(given, kind) for kind in _PARTS}
    return name, method, method.complete(Parts(**chosen, trainer=trainer or TrainerSettings()))


def reuses_simulations(arguments: Mapping[str, Any]) -> bool:
    """Whether a `fit` with these arguments would take rows from a store."""
    return _reuses(chosen_method(FitArguments.among(arguments))[2])


def _reuses(parts: Parts) -> bool:
    return parts.likelihood is not None and parts.likelihood.pooled


def _keeps_data(simulations: Any, summary: Any) -> bool:
    """Whether a `per_dataset` summary must leave the simulator's output raw, for a store."""
    if simulations is None or not isinstance(summary, PerDataset):
        return False
    from torchvbsl.problem.stored.opening import keeps_data

    return keeps_data(simulations)


def _is_trainable(summary: Any) -> bool:
    return isinstance(summary, nn.Module) and any(weights.requires_grad for weights in summary.parameters())


def _absent(theta: Tensor) -> Tensor:
    raise ValueError("This fit has no simulator.")


def _check_plain_arguments(given: FitArguments, needs_simulator: bool) -> None:
    seed, simulator, summary = given.seed, given.simulator, given.summary
    check_count("chunk_size", given.chunk_size)
    check_positive("timeout", given.timeout)
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral)):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    if needs_simulator and not callable(simulator):
        raise TypeError(f"The simulator must be a function of theta, not {type(simulator).__name__}.")
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function or None, not {type(summary).__name__}.")


def _checked_budget(max_simulations: Any, max_time: float | None, recorded: bool) -> Budget:
    if isinstance(max_simulations, float) and max_simulations.is_integer():
        max_simulations = int(max_simulations)  # People write budgets such as 1e5.
    check_count("max_simulations", max_simulations, _SMALLEST_BUDGET)
    check_positive("max_time", max_time)
    return Budget(0 if recorded else max_simulations and int(max_simulations), max_time)


def _settings_of(method: Method, parts: Parts) -> dict[str, Any]:
    """The scalar settings of the method and its parts, under keys such as `method.draws`."""
    groups = {"method": method, "emulator": getattr(method, "emulator", None)}
    groups |= {kind: getattr(parts, kind) for kind in parts.chosen()}
    values = {
        f"{group}.{key}": value.item() if type(value).__module__ == "numpy" and value.ndim == 0 else value
        for group, part in groups.items()
        for key, value in _keys_of(part).items()
    }
    return {key: value for key, value in values.items() if isinstance(value, bool | int | float | str | None)}


def _keys_of(part: Any) -> dict[str, Any]:
    is_settings = dataclasses.is_dataclass(part) and not isinstance(part, type)
    return vars(part) if is_settings else getattr(part, "keywords", {})
