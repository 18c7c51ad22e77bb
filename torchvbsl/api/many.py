"""Fitting many data sets from shared simulations."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import torch

from torchvbsl.api.amortized.estimator import with_conditions
from torchvbsl.api.amortized.learning import FEWEST_ROWS
from torchvbsl.api.amortized.sharing import shared_posteriors
from torchvbsl.api.amortized.training import why_not_amortized
from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.api.fitting import fit
from torchvbsl.api.preparation import chosen_method, reuses_simulations
from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import Form
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Draws
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.adapters import PerDataset, has_gaps
from torchvbsl.run.checkpoint import FILE_NAME
from torchvbsl.run.run import InferenceWarning
from torchvbsl.simulation.seeds import derive_seed

_PRIOR_DRAWS = 4096
_FEWEST_TO_SHARE = 10
_OF_SEPARATE_FITS = (
    "run_dir",
    "max_time",
    "start",
    "reference",
    "trainer",
    "noise",
    "groups",
    "likelihood",
    "gradient",
    "family",
    "optimizer",
)
_INTERRUPTED = "An interruption came before this data set was fitted."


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

    With ten or more data sets, one estimator is trained for all, and a data set gets a fit of its own only
    if the estimator is not precise enough for it.

    The other arguments are those of `fit`, and a budget holds for each data set. A data set whose fit raises
    gets the prior, with the grade "none" and the error as its warning. `run_dir` gets a folder for each.
    `conditions` is one array for all the data sets, or a list with an array for each.
    """
    pairs = with_conditions(data_sets, conditions)
    seed = int(torch.randint(2**31, (), device="cpu")) if seed is None and run_dir is None else seed
    if run_dir is not None and not settings.get("resume") and any(Path(run_dir).glob(f"*/{FILE_NAME}")):
        raise ValueError(
            f"{run_dir} already holds fits. Pass resume=True to go on, or choose another run_dir."
        )
    posteriors: list[Posterior] = []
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
            for index, (data, inputs) in enumerate(pairs)
        ]
        with suppress(KeyboardInterrupt):
            for posterior in _trained_once(cases) if _can_share(cases) else fit_each(cases):
                posteriors.append(posterior)
    posteriors += [unfitted(prior, _INTERRUPTED, interrupted=True) for _ in pairs[len(posteriors) :]]
    for index, posterior in enumerate(posteriors):
        for sentence in posterior.warnings:
            warnings.warn(f"Data set {index}: {sentence}", InferenceWarning, stacklevel=2)
    return posteriors


def _can_share(cases: list[dict[str, Any]]) -> bool:
    """Whether one estimator may serve these fits. It cannot honour the arguments in `_OF_SEPARATE_FITS`."""
    if len(cases) < _FEWEST_TO_SHARE or any(cases[0].get(key) is not None for key in _OF_SEPARATE_FITS):
        return False
    try:
        given = FitArguments.among(cases[0])
        has_whole_numbers = bool(Prior(given.prior).layout.whole)
        return (
            given.max_simulations != 0
            and given.simulator is not None
            and not why_not_amortized(chosen_method(given)[1], has_whole_numbers)
        )
    except (TypeError, ValueError):  # `fit` will say what is wrong.
        return False


def _trained_once(cases: list[dict[str, Any]]) -> Iterator[Posterior]:
    """Yields the posteriors: the first from its own fit, the rest from one estimator where that suffices.

    The estimator's simulations count evenly towards the budgets of all data sets but the first.
    """
    fits = fit_each(cases)
    first, given = next(fits), FitArguments.among(cases[0])
    yield first
    if (
        "error" in first.details
        or "interrupted" in first.details
        or first.num_simulations + first.num_reused < FEWEST_ROWS
    ):
        yield from fits
        return
    rest = cases[1:]
    pairs = [(case["observed"], case["conditions"]) for case in rest]
    found, paid = shared_posteriors(given, pairs, first, cases[0].get("progress", True))
    shares = [(paid + index) // len(rest) for index in range(len(rest))]
    budgets = [
        {"max_simulations": given.max_simulations and int(given.max_simulations) - share} for share in shares
    ]
    alone = fit_each(
        [case | budget for case, budget, own in zip(rest, budgets, found, strict=True) if own is None], False
    )
    for own, share in zip(found, shares, strict=True):
        posterior = own or next(alone)
        yield replace(posterior, num_simulations=posterior.num_simulations + share)


def shared_store(folder: Path, observed: Any, conditions: Any, settings: Mapping[str, Any]) -> Any:
    """Opens the store that this data set shares with others. It is on disk, so that memory does not grow.

    It holds summaries, or noise-free output if `noise` is given. Data sets share a store only if their
    simulations would be alike: with the same labels, gaps or set of conditions.
    """
    from torchvbsl.simulation.stores.simulations import SharedSimulations, Simulations

    kind: Any = None
    with suppress(TypeError, ValueError):  # `fit` will say what is wrong.
        if conditions is not None:
            kind = as_numbers(conditions, "conditions").double().unique(dim=0).tolist()
        elif not settings.get("trials") and (
            has_gaps(observed) or not isinstance(settings.get("summary"), PerDataset)
        ):
            form = Form(observed)
            kind = form.labels(), form.numbers(observed).isnan().squeeze().cpu().numpy()
    path = folder / joblib.hash(kind)[:8]
    opened = Simulations if any(path.glob("*.parquet")) else SharedSimulations
    return opened(path, keep="summaries" if settings.get("noise") is None else "data")


def fit_each(cases: list[dict[str, Any]], are_all: bool = True) -> Iterator[Posterior]:
    """Yields a posterior for each dict of arguments for `fit`. A fit that raises yields the prior.

    `are_all` says that `cases` covers every data set. If every fit then raises, the first error is raised.
    """
    errors: list[Exception] = []
    interrupted = False
    for case in cases:
        if interrupted:
            yield unfitted(case["prior"], _INTERRUPTED, interrupted=True)
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=InferenceWarning):
                posterior = fit(**case)
        except KeyboardInterrupt:
            posterior = unfitted(case["prior"], _INTERRUPTED, interrupted=True)
        except Exception as error:
            errors.append(error)
            if are_all and len(errors) == len(cases):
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
    """The prior as a `Posterior`, with `sentence` as its warning, for a data set that was not fitted."""
    known = Prior(prior)
    draws = Draws(known.map.to_user(known.sample(_PRIOR_DRAWS, 0))[None], known.map.names)
    return Posterior(draws, converged=False, warnings=[sentence], details=details)
