"""Turns a new data set, in the user's form, into the numbers that an estimator was trained on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import Form, fields, is_series, is_table
from torchvbsl.data.labels import has_labels
from torchvbsl.problem.adapters import PerDataset, as_array_model
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.observation import listing, summarize_observed
from torchvbsl.problem.trials import as_trial_model, read_trials
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.seeds import globals_preserved

Summary = Callable[..., Any] | None


@dataclass
class Reader:
    """Reads data sets in the form of an estimator's example, and refuses any that do not match it."""

    example: Any
    """The example, or its first trial, as plain data. None if only its `per_dataset` summary can read it."""
    summaries: Tensor
    """All the summaries of the example."""
    columns: Tensor
    """The indices of the summaries that the emulators see."""
    constants: Tensor
    """The indices of the summaries that had the example's value in every pilot simulation."""
    labels: list[str]
    row_shape: tuple[int, ...]
    dtype: torch.dtype
    has_summary: bool
    conditions: Tensor | None
    """For trials, the `[2, c]` lowest and highest of each known input. None for whole data sets."""

    @classmethod
    def of(cls, source: Experiment, example: Any, summary: Summary) -> "Reader":
        defined, trials = source.raw_observed.isfinite().nonzero()[:, 0].cpu(), source.trials
        return cls(
            None
            if isinstance(summary, PerDataset)
            else _plain(read_trials(example)[0].observed if trials else example),
            source.raw_observed.cpu(),
            defined[source.kept],
            defined[source.constant],
            source.labels,
            source.row_shape,
            source.dtype,
            summary is not None,
            trials and torch.stack(trials.values[:, : trials.conditions].cpu().aminmax(dim=0)),
        )

    def check_summary(self, summary: Summary) -> None:
        """Refuses a summary that is missing, or that gives the example other values than in training."""
        if self.has_summary != (summary is not None):
            raise ValueError(
                "An estimator's file holds no code. Pass the summary that it was trained with, as summary=."
                if self.has_summary
                else "This estimator was trained on the data themselves. Leave out the summary."
            )
        if summary is None or self.example is None or self.conditions is not None:
            return
        first, second = (self._summaries(_rebuilt(self.example), summary, seed) for seed in (0, 1))
        is_random = not first.allclose(second, equal_nan=True)
        if first.shape != self.summaries.shape or not (
            is_random or first.allclose(self.summaries, 1e-4, 1e-6, True)
        ):
            raise ValueError(
                "This summary is not the one that the estimator was trained with: their values differ."
            )

    def read(self, observed: Any, summary: Summary, conditions: Any) -> tuple[Tensor, str | None]:
        """The data as `[n, d]` rows, and a sentence if they plainly differ from every simulation."""
        if self.conditions is not None:
            return self._trials(observed, summary, conditions)
        if conditions is not None:
            raise ValueError(
                "conditions are the known inputs of trials, and this estimator takes whole data sets."
            )
        values = self._summaries(observed, summary, 0)
        if values.shape != self.summaries.shape:
            raise ValueError(
                f"These data have {len(values)} summaries, and the estimator's had {len(self.summaries)}."
            )
        if undefined := (~values[self.columns].isfinite()).nonzero()[:, 0].tolist():
            raise ValueError(
                f"These data give NaN or infinity for {listing(self.labels, undefined)}, "
                "which the estimator needs. Use fit for them."
            )
        is_usual = values[self.constants].allclose(self.summaries[self.constants], 1e-5, 0.0)
        return values[self.columns][None], None if is_usual else "A value that no simulation changed differs."

    def _summaries(self, observed: Any, summary: Summary, seed: int) -> Tensor:
        if self.example is not None:
            form = Form(_rebuilt(self.example))
            numbers = _matched(form, observed, None)
            if not torch.equal(numbers.isnan().cpu(), form.numbers(form.observed).isnan()):
                raise ValueError("These data have other gaps than the estimator's example. Use fit for them.")
            observed = form.data_set(numbers.cpu())
        plain = as_array_model(None, observed, summary, None)
        job = Job(print, plain.summary, self.row_shape if plain.summary else tuple(plain.observed.shape))
        with globals_preserved(torch.device("cpu")):
            return summarize_observed(job, plain.observed.cpu(), self.dtype, seed)[1].cpu()

    def _trials(self, observed: Any, summary: Summary, conditions: Any) -> tuple[Tensor, str | None]:
        assert self.conditions is not None
        form, count = Form(_rebuilt(self.example)), len(read_trials(observed)[1])
        trials = as_trial_model(None, form.batch(_matched(form, observed, count)), summary, None, conditions)[
            1
        ]
        (low, high), values = self.conditions, trials.values.cpu()
        if trials.conditions != len(low) or values.shape[1] != len(self.summaries):
            raise ValueError(
                f"The estimator's trials have {len(low)} conditions and "
                f"{len(self.summaries) - len(low) - 1} numbers, "
                f"and these have {trials.conditions} and {values.shape[1] - trials.conditions - 1}."
            )
        known, margin = values[:, : len(low)], 0.05 * (high - low)
        is_within = bool(((known >= low - margin) & (known <= high + margin)).all())
        return values, None if is_within else "Their conditions lie beyond those that were simulated."


def _matched(form: Form, observed: Any, count: int | None) -> Tensor:
    """The numbers of `observed`, in the order of the example's `form`. Refuses data of another form."""
    try:
        return form.numbers(observed, count).double()
    except ValueError as error:
        shapes = ", ".join(
            f"{name or 'numbers'} of shape {tuple(shape)}" for name, shape in form.shapes.items()
        )
        whole = "data set" if count is None else "trial"
        raise ValueError(
            f"These data do not match the estimator's example, in which a {whole} has {shapes}, "
            "with the same labels."
        ) from error


def _plain(value: Any) -> dict[str, Any]:
    """A data set's numbers and labels, as tensors and plain values."""

    def label(key: Any) -> Any:
        key = key.item() if type(key).__module__ == "numpy" else key
        return key if isinstance(key, int | float | str) else str(key)

    if is_series(value):
        index = list(map(label, value.index)) if has_labels(value.index) else None
        return {
            "kind": "series",
            "values": as_numbers(value, "example"),
            "index": index,
            "name": value.name and label(value.name),
        }
    if (parts := fields(value)) is None:
        return {"kind": "array", "values": as_numbers(value, "example").detach().cpu().clone()}
    kind = "table" if is_table(value) else "dict" if isinstance(value, Mapping) else "tuple"
    return {"kind": kind, "parts": {label(key): _plain(part) for key, part in parts.items()}}


def _rebuilt(content: dict[str, Any]) -> Any:
    """The data set that `_plain` encoded."""
    if content["kind"] == "array":
        return content["values"]
    import pandas as pd  # Importing pandas is slow.

    if content["kind"] == "series":
        return pd.Series(content["values"].numpy(), content["index"], name=content["name"])
    parts = {key: _rebuilt(part) for key, part in content["parts"].items()}
    return (
        tuple(parts.values())
        if content["kind"] == "tuple"
        else pd.DataFrame(parts)
        if content["kind"] == "table"
        else parts
    )
