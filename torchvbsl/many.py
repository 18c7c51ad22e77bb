"""Fitting many data sets from shared simulations."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import torch

from torchvbsl.fitting import fit
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.preparation import reuses_simulations
from torchvbsl.problem.adapters import PerDataset, has_gaps
from torchvbsl.problem.forms import Form
from torchvbsl.problem.prior import Prior
from torchvbsl.run.run import InferenceWarning
from torchvbsl.simulation.arrays import as_numbers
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
    conditions: Any = None,
    **settings: Any,
) -> list[Posterior]:
    """A posterior for each data set, in order. Each fit reuses the simulations of those before it.

    The other arguments are those of `fit`, and a budget holds for each data set. A data set whose fit raises
    gets the prior, with the grade "none" and the error as its warning. `run_dir` gets a folder for each.
    `conditions` are those of all data sets, or a list with an array for each.
    """
    if isinstance(data_sets, Mapping | str) or hasattr(data_sets, "columns"):
        raise TypeError(f"data_sets must be a list of data sets, not a {type(data_sets).__name__}.")
    data_sets = list(data_sets)
    one_each = isinstance(conditions, list) and len(conditions) == len(data_sets)
    each = (
        conditions
        if one_each and all(hasattr(c, "shape") for c in conditions)
        else [conditions] * len(data_sets)
    )
    seed = int(torch.randint(2**31, (), device="cpu")) if seed is None and run_dir is None else seed
    with ExitStack() as stack:
        shares = simulations is None and reuses_simulations(settings)
        folder = Path(run_dir or stack.enter_context(tempfile.TemporaryDirectory()), "simulations")
        cases = [
            {
                "simulator": simulator,
                "prior": prior,
                "observed": data,
                "conditions": inputs,
                "simulations": shared_store(folder, data, inputs, settings) if shares else simulations,
                "seed": None if seed is None else derive_seed(seed, index),
                "run_dir": None if run_dir is None else Path(run_dir, str(index)),
                **settings,
            }
            for index, (data, inputs) in enumerate(zip(data_sets, each, strict=True))
        ]
        posteriors = list(fit_each(cases))
    for index, posterior in enumerate(posteriors):
        for sentence in posterior.warnings:
            warnings.warn(f"Data set {index}: {sentence}", InferenceWarning, stacklevel=2)
    return posteriors


def shared_store(folder: Path, observed: Any, conditions: Any, settings: Mapping[str, Any]) -> Any:
    """Of summaries, or of clean runs under stated noise, on disk so that memory does not grow.

    Only data sets whose simulations would be alike share one: the same labels, gaps or set of conditions.
    """
    from torchvbsl.simulation.simulations import Simulations

    kind: Any = None
    with suppress(TypeError, ValueError):  # `fit` will say what is wrong
        if conditions is not None:
            kind = as_numbers(conditions, "conditions").double().unique(dim=0).tolist()
        elif not settings.get("trials") and (
            has_gaps(observed) or not isinstance(settings.get("summary"), PerDataset)
        ):
            form = Form(observed)
            kind = form.labels(), form.numbers(observed).isnan().squeeze().cpu().numpy()
    return Simulations(
        folder / joblib.hash(kind)[:8], keep="summaries" if settings.get("noise") is None else "data"
    )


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
