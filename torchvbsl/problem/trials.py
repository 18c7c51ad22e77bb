"""A data set of independent trials, for a simulator that makes one trial a row."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import Form, fields, is_plain, is_series, is_table
from torchvbsl.emulators.structures import Trials
from torchvbsl.priors.layout import Layout
from torchvbsl.problem.adapters import ArrayModel, Function, PerDataset, adapted
from torchvbsl.simulation.job import as_rows_of_summaries

_MOST_NUMBERS_A_TRIAL = 16


def as_trial_model(
    simulator: Function | None,
    observed: Any,
    summary: Function | None,
    layout: Layout | None,
    conditions: Any,
    are_trials: bool = True,
) -> tuple[ArrayModel, Trials]:
    """The array model of a single trial, and the observed `Trials`.

    The first trial stands for the observation. A row holds the conditions, then the trial's numbers. If
    `are_trials` is false, each row is one group's whole data set.
    """
    if isinstance(summary, PerDataset):
        raise ValueError(
            "With trials=True, a summary is a batched function of single trials, not per_dataset."
        )
    form, values = read_trials(observed)
    inputs = read_conditions(conditions, len(values))
    size = 0 if inputs is None else inputs[0].numel()
    rows = (
        values
        if inputs is None
        else torch.cat([inputs.reshape(len(values), -1), values.reshape(len(values), -1)], 1)
    )
    flagged = partial(_flagged, summary, form, size)
    places = (
        torch.arange(form.size, device="cpu").view(form.shape) if form.entries() is None else form.entries()
    )
    trials = Trials(flagged(rows), size, places if summary is None else None)
    count = trials.values.shape[1] - size - 1
    if not are_trials:
        _refuse_partial_rows(values, trials)
    elif count > _MOST_NUMBERS_A_TRIAL:
        raise ValueError(
            f"A trial has {count} numbers; the limit is {_MOST_NUMBERS_A_TRIAL}. observed must be "
            "[trials, ...]. If it is, pass a `summary` that reduces each trial to fewer."
        )
    labels = (summary is None and form.labels()) or [f"number {index} of a trial" for index in range(count)]
    names = [*(f"condition {index}" for index in range(size)), "failure", *labels]
    simulator = adapted(simulator, layout, form.numbers, None if inputs is None else inputs.unique(dim=0))
    stored = [""] * size + (form.labels() or [""] * form.size)
    return ArrayModel(simulator, rows[0], flagged, names, labels=stored), trials


def read_trials(observed: Any) -> tuple[Form, Tensor]:
    """The form of one trial, and the numbers of all trials as `[n, ...]`."""
    if isinstance(observed, list) and observed and not is_plain(observed[0]):
        form = Form(observed[0])
        return form, form.numbers(observed, len(observed)).double()
    parts = None if is_plain(observed) or is_series(observed) else fields(observed)
    columns = {key: as_numbers(part, "observed") for key, part in (parts or {"": observed}).items()}
    if isinstance(observed, tuple) and all(column.ndim == 0 for column in columns.values()):
        return read_trials(list(observed))
    if len({column.shape[:1] for column in columns.values()}) > 1 or not all(
        column.ndim and len(column) for column in columns.values()
    ):
        raise ValueError("With trials=True, observed must hold one or more trials, along its first axis.")
    first: Any = {key: column[0] for key, column in columns.items()}
    if not (isinstance(observed, Mapping) or is_table(observed)):
        first = tuple(first.values()) if parts else first[""]
    form = Form(first)
    return form, form.numbers(observed, len(next(iter(columns.values())))).double()


def read_conditions(conditions: Any, count: int) -> Tensor | None:
    """The conditions of `count` trials as `[count]` or `[count, k]` in float64, or None without any."""
    if conditions is None:
        return None
    if isinstance(conditions, Mapping):
        conditions = torch.stack(
            [as_numbers(part, "conditions").double() for part in conditions.values()], -1
        )
    values = as_numbers(conditions, "conditions").to("cpu", torch.float64)
    if values.ndim not in (1, 2) or len(values) != count or not values.isfinite().all():
        raise ValueError(
            f"conditions must hold finite numbers, in a row for each of the {count} trials. "
            f"Its shape is {tuple(values.shape)}."
        )
    return values


def _refuse_partial_rows(values: Tensor, trials: Trials) -> None:
    """Refuses a group's row with some NaNs: it would count as missing, and lose its other numbers."""
    partial = (trials.values[:, trials.conditions] == 1) & values.reshape(len(values), -1).isfinite().any(1)
    if partial.any():
        raise ValueError(
            f"Row {int(partial.nonzero()[0])} of observed has gaps. For groups of different sizes, give each "
            "value a row of its own with trials=True, or pass a summary that skips the gaps."
        )


def _flagged(summary: Function | None, form: Form, size: int, rows: Tensor) -> Tensor:
    """Each trial's summaries: its conditions, whether it failed, and its numbers, which are 0 if it did."""
    rows = torch.as_tensor(rows).reshape(len(rows), -1)
    values = rows[:, size:]
    if summary is not None:
        values = summary(form.batch(values.reshape(len(rows), *form.shape)))
    values = as_rows_of_summaries(values, len(rows))
    failed = ~values.isfinite().all(1, keepdim=True)
    return torch.cat([rows[:, :size].double(), failed.double(), values.masked_fill(failed, 0.0)], 1)
