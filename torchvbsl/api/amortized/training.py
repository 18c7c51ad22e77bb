"""`amortize`, which trains an estimator on simulations from the whole prior."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torchvbsl.api.amortized.estimator import Estimator
from torchvbsl.api.amortized.learning import FEWEST_ROWS, Learning
from torchvbsl.api.amortized.reader import Reader
from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.api.preparation import Preparation
from torchvbsl.auto import Auto
from torchvbsl.emulators.at_observation import ModuleSettings
from torchvbsl.method import Method
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import InferenceWarning, Run
from torchvbsl.simulation.seeds import globals_preserved

_USUAL_SIMULATIONS, _USUAL_TRIALS = 50_000, 300_000
_MOST_NUMBERS = 6e7
_BATCHES = 10
_TIME_TO_SIMULATE = 0.5
"""The share of `max_time` after which no batch is begun."""


def amortize(
    simulator: Callable[..., Any] | None,
    prior: Any,
    example: Any,
    *,
    summary: Callable[..., Any] | None = None,
    method: str | Method = "auto",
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
    simulations: Any = None,
    timeout: float | None = None,
    named: bool = False,
    trials: bool = False,
    conditions: Any = None,
    noise: Any = None,
) -> Estimator:
    """An estimator that gives the posterior of any data set from this simulator, with no more simulations.

    The arguments that are not listed are as in `fit`.

    Args:
        example: One data set, real or simulated, which shows the form that later data sets will have.
        max_simulations: The number to simulate. None: 50,000, or 300,000 trials, less any that are stored.
        max_time: Seconds, of which simulating takes about half at most. Training always runs to its end.
        run_dir: The folder for the checkpoint and for `estimator.pt`.
    """
    given = FitArguments.among(locals() | {"observed": example})
    folder = None if run_dir is None else Path(run_dir).expanduser()
    with learning_from(given, folder, resume, progress) as (learning, problem, run):
        budget, usual = run.budget, _USUAL_TRIALS if trials else _USUAL_SIMULATIONS
        room = int(_MOST_NUMBERS / problem.summary_count) - len(learning.store)
        left = int(
            min(room, usual - len(learning.store) if budget.max_simulations is None else budget.remaining)
        )
        size = max(FEWEST_ROWS, (budget.max_simulations or usual) // _BATCHES)
        with suppress(BudgetExhausted):
            while left > 0 and budget.seconds_left > (1 - _TIME_TO_SIMULATE) * (max_time or 0):
                learning.simulate(problem.prior.sample(min(size, left), run.next_seed()), True)
                left -= size
        if len(learning.store) < FEWEST_ROWS:
            raise ValueError(
                f"amortize needs at least {FEWEST_ROWS} simulations, and got {len(learning.store)}."
            )
        with budget.untimed():
            estimator = dataclasses.replace(learning.estimator(), summary=summary)
        if folder is not None:
            estimator.save(folder / "estimator.pt")
    for sentence in estimator.warnings:
        warnings.warn(sentence, InferenceWarning, stacklevel=2)
    return estimator


@contextmanager
def learning_from(
    given: FitArguments, folder: Path | None, resume: bool, progress: bool
) -> Iterator[tuple[Learning, Problem, Run]]:
    """Checks the arguments, starts the workers, runs the pilot, and yields a `Learning` to train with."""
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        ready = Preparation(given)
        if reason := why_not_amortized(ready.method, bool(ready.prior.layout.whole)):
            raise ValueError(f"amortize {reason}. Use fit for each data set.")
        run = stack.enter_context(Run(given.seed, ready.budget, folder, resume, progress, ready.prior.device))
        stack.enter_context(globals_preserved(ready.prior.device))
        problem, cut_short = ready.open(run, stack)
        if run.budget.interruption.requested:
            raise KeyboardInterrupt
        if cut_short is not None or not isinstance(problem.source, Experiment):
            raise ValueError(
                f"{cut_short and cut_short.unfinished} before amortize had enough simulations to train on."
            )
        reader = Reader.of(problem.source, given.observed, given.summary)
        yield Learning(problem, run, ready.method, reader, ready.inputs), problem, run


def why_not_amortized(method: Method, has_whole_numbers: bool) -> str | None:
    """Why no estimator can be trained, as a phrase to follow "amortize". None if one can."""
    if not isinstance(method, Auto):
        return "takes the default method alone"
    chosen = method.chosen_emulator()
    is_module = isinstance(chosen, ModuleSettings) and (chosen.is_neural or not method.learn_summaries)
    if method.embedding is not None or not (chosen is None or is_module):
        return "stores no code, so it takes no embedding, Gaussian process or emulator of your own"
    return "takes no discrete parameters" if has_whole_numbers else None
