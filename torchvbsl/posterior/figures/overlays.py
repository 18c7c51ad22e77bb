"""Reads the `truth`, `prior` and `others` arguments of `plot` into values by parameter name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchvbsl.data.arrays import as_numbers
from torchvbsl.priors.prior import Prior

_PRIOR_DRAWS = 50_000


def true_values(truth: Any, names: list[str], chosen: list[str]) -> dict[str, float]:
    """The true values by name, from a dict, a Series, or numbers in the order of `names` or of `chosen`."""
    if truth is None:
        return {}
    if not hasattr(truth, "keys"):
        values = as_numbers(truth, "truth").flatten().tolist()
        if len(values) not in (len(names), len(chosen)):
            raise ValueError(
                f"truth has {len(values)} values for {len(names)} parameters. Give it as a dict."
            )
        return dict(zip(names if len(values) == len(names) else chosen, values, strict=True))
    found: dict[str, float] = {}
    for key, given in truth.items():
        values = as_numbers(given, "truth").flatten().tolist()
        own = [key] if len(values) == 1 else [f"{key}[{index}]" for index in range(len(values))]
        if not set(own) <= set(names):
            raise ValueError(f"truth names {key!r}, but the parameters are: {', '.join(names)}.")
        found |= dict(zip(own, values, strict=True))
    return found


def prior_columns(prior: Any, kept: Any, names: list[str]) -> dict[str, NDArray[np.float64]]:
    """Draws by name from a prior as `fit` takes it. If `prior` is True, they are the fit's own, `kept`."""
    if prior is None or prior is False:
        return {}
    if prior is True and kept is None:
        raise ValueError("This posterior holds no draws from its prior. Pass the prior itself.")
    if prior is True:
        return _columns(kept, names)
    with torch.device("cpu"):
        known = Prior(prior, "cpu")
        return _columns(known.map.to_parameters(known.sample(_PRIOR_DRAWS, 0)), names, known.map.names)


def other_columns(others: Any, names: list[str]) -> dict[str, dict[str, NDArray[np.float64]]]:
    """Each label's draws, from a posterior, a table or an array, or from a list or a dict of those."""
    if others is None:
        return {}
    if not isinstance(others, Mapping):
        listed = list(others) if isinstance(others, list | tuple) else [others]
        labels = [getattr(other, "method", "") or "other" for other in listed]
        others = {
            f"{label} {index + 1}" if labels.count(label) > 1 else label: other
            for index, (label, other) in enumerate(zip(labels, listed, strict=True))
        }
    return {str(label): _draws_of(other, names) for label, other in others.items()}


def _draws_of(other: Any, names: list[str]) -> dict[str, NDArray[np.float64]]:
    if hasattr(other, "reference_draws"):
        return _columns(other.reference_draws, names, other.names)
    if hasattr(other, "columns") and any(isinstance(name, str) for name in other.columns):
        shared = [name for name in other.columns if name in names]
        return _columns(other[shared], names, shared)
    return _columns(other, names)


def _columns(
    draws: Any, names: list[str], own: Sequence[str] | None = None
) -> dict[str, NDArray[np.float64]]:
    values, own = as_numbers(draws, "The draws").cpu().double().numpy(), names if own is None else own
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != (len(own),) or set(own).isdisjoint(names):
        raise ValueError(f"Draws to overlay need a column for some of {', '.join(names)}, or one for each.")
    return dict(zip(own, values.T, strict=True))
