"""Fitting many data sets from shared simulations."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torchvbsl.fitting import fit, reuses_simulations
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.problem.prior import Prior
from torchvbsl.run.run import InferenceWarning
from torchvbsl.simulation.seeds import derive_seed

_PRIOR_DRAWS = 4096


def fit_many(
    simulator: Callable[..., Any] | None,
    prior: Any,
    data_sets: Iterable[Any],
    *,
    simulations: Any = None,
    seed: int | None = None,
    run_dir: str | PathLike[str] | None = None,
    **settings: Any,
) -> list[Posterior]:
    """A posterior for each data set, in order. Each fit reuses the simulations of those before it.

    The other arguments are those of `fit`, and a budget holds for each data set. A data set whose fit raises
    gets the prior, with `converged=False` and the error as its warning. `run_dir` gets a folder for each.
    """
    if isinstance(data_sets, Mapping | str) or hasattr(data_sets, "columns"):
        raise TypeError(f"data_sets must be a list of data sets, not a {type(data_sets).__name__}.")
    seed = int(torch.randint(2**31, (), device="cpu")) if seed is None and run_dir is None else seed
    with ExitStack() as stack:
        if simulations is None and reuses_simulations(settings):
            simulations = shared_store(stack, run_dir)
        cases = [
            {
                "simulator": simulator,
                "prior": prior,
                "observed": data,
                "simulations": simulations,
                "seed": None if seed is None else derive_seed(seed, index),
                "run_dir": None if run_dir is None else Path(run_dir, str(index)),
                **settings,
            }
            for index, data in enumerate(data_sets)
        ]
        posteriors = list(fit_each(cases))
    for index, posterior in enumerate(posteriors):
        for sentence in posterior.warnings:
            warnings.warn(f"Data set {index}: {sentence}", InferenceWarning, stacklevel=2)
    return posteriors


def shared_store(stack: ExitStack, run_dir: str | PathLike[str] | None, name: str = "simulations") -> Any:
    """Of summaries, on disk so that memory does not grow with the data sets. With `run_dir` it lasts."""
    from torchvbsl.simulation.simulations import Simulations

    folder = stack.enter_context(tempfile.TemporaryDirectory()) if run_dir is None else run_dir
    return Simulations(Path(folder, name), keep="summaries")


def fit_each(cases: list[dict[str, Any]]) -> Iterator[Posterior]:
    """From the arguments of each `fit`. If all raise, the data are not at fault: the first is raised."""
    errors: list[Exception] = []
    interrupted = False
    for case in cases:
        if interrupted:
            yield unfitted(
                case["prior"], "An interruption came before this data set was fitted.", interrupted=True
            )
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=InferenceWarning):
                posterior = fit(**case)
        except Exception as error:
            errors.append(error)
            if len(errors) == len(cases):
                raise errors[0] from None
            cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
            posterior = unfitted(
                case["prior"],
                f"This data set was not fitted, so this is the prior. {cause}",
                error=type(error).__name__,
            )
        interrupted = posterior.details.get("interrupted", False)
        yield posterior


def unfitted(prior: Any, sentence: str, **details: Any) -> Posterior:
    known = Prior(prior)
    draws = Draws(known.map.to_user(known.sample(_PRIOR_DRAWS, 0))[None], known.map.names)
    return Posterior(draws, converged=False, warnings=[sentence], details=details)
