"""The observed summaries, matched to what the simulator returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchvbsl.problem.limits import MAX_SUMMARIES
from torchvbsl.simulation.job import Job, as_rows_of_summaries
from torchvbsl.simulation.placement import Placement, first_working, placements_for
from torchvbsl.simulation.seeds import seed_globals


class UndefinedObservation(ValueError):
    """No summary of the observed data is a number."""


def is_shapeless(data: Tensor) -> bool:
    """Whether the output is a bare NaN for each row, which says nothing of the data sets' shape."""
    return data.ndim == 1 and not data.isfinite().any()


def match_shape(observed: Tensor, probe: Tensor) -> tuple[int, ...]:
    """The shape of one data set, from the simulator's first rows. Axes of length 1 may differ."""
    if is_shapeless(probe):
        return tuple(observed.shape[1:] if observed.ndim > 1 and len(observed) == 1 else observed.shape)
    if probe[0].squeeze().shape != observed.squeeze().shape:
        raise ValueError(
            f"observed has shape {tuple(observed.shape)}, but the simulator returns data sets of shape "
            f"{tuple(probe.shape[1:])}. Pass one data set, shaped like a row of the simulator's output."
        )
    return tuple(probe.shape[1:])


def summarize_observed(job: Job, observed: Tensor, dtype: torch.dtype, seed: int = 0) -> tuple[Job, Tensor]:
    """Returns the job, with a placement in which its summary works, and the `[d]` observed summaries."""
    if job.summary is not None and (dtype.is_floating_point or (observed.to(dtype) == observed).all()):
        observed = observed.to(dtype)
    # The batch has two rows, since a summary that calls `squeeze` would lose a batch axis of length 1.
    data = observed.reshape(job.row_shape or ()).expand(2, *(job.row_shape or ()))

    def attempt(placement: Placement) -> tuple[Job, Any]:
        placed = dataclasses.replace(job, summary_placement=placement)
        return placed, _apply(placed, data, seed)

    try:
        job, output = first_working(attempt, [*placements_for(data.device), "numpy"])
    except Exception as error:
        error.add_note("The summary raised this on the observed data, as a batch of two copies.")
        raise
    return job, as_rows_of_summaries(output, 2)[0]


def refuse_mixing_rows(job: Job, observed: Tensor, simulated: Tensor) -> None:
    """Refuses a summary that depends on the other rows of its batch, as by standardising over them."""
    if job.summary is None or simulated.shape[1:] != job.row_shape or not simulated[0].isfinite().all():
        return
    own, other = observed.reshape(simulated.shape[1:]).to(simulated), simulated[0]
    alone, again, beside = (
        as_rows_of_summaries(_apply(job, torch.stack([own, second]), 0), 2) for second in (own, own, other)
    )
    if alone.shape != beside.shape or not torch.equal(alone, again):
        return
    # A summary that draws random numbers may differ for that reason alone, and then its two copies differ.
    if torch.equal(*alone) and ((beside[0] - alone[0]).abs() > 1e-3 * beside.abs().amax(0)).any():
        raise ValueError(
            "The summaries of one data set change with the others in its batch. The summary must treat "
            "each row alone: look for a mean, sd or maximum that is taken over axis 0, or over all axes."
        )


def _apply(job: Job, data: Tensor, seed: int) -> Any:
    seed_globals(seed, data.device)
    return job.apply_summary(data.clone(memory_format=torch.contiguous_format))


def name_summaries(count: int, names: Sequence[str] | None, most: int = MAX_SUMMARIES) -> list[str]:
    """The label of each summary. Refuses a `count` of zero or above `most`, and names that do not fit it."""
    if count == 0:
        raise ValueError("There are no summaries: the observed data or their summary is empty.")
    if count > most:
        raise ValueError(
            f"There are {count:,} summaries; the limit is {most:,}. "
            "Pass a `summary` function that reduces each data set to fewer numbers."
        )
    if names is None:
        return [f"summary {index}" for index in range(count)]
    if isinstance(names, str):
        raise TypeError(f"summary_names must be a list of names, not the single text {names!r}.")
    if len(names) != count:
        raise ValueError(f"summary_names has {len(names)} names for {count} summaries.")
    return [f"summary {index} ({name})" for index, name in enumerate(names)]


def undefined_sentence(observed: Tensor, labels: list[str], has_gaps: bool) -> str | None:
    """A warning that names the observed summaries that are not finite, if any. Raises if none is finite."""
    bad = (~observed.isfinite()).nonzero().flatten().tolist()
    if not bad:
        return None
    fault = f"The observed data give NaN or infinite values for {listing(labels, bad)}"
    advice = "The data have gaps: use a summary that skips them, as nanmean does." * has_gaps
    if len(bad) == len(labels):
        advice = advice or "Fix the data, or choose summaries that are finite on them."
        raise UndefinedObservation(f"{fault}. {advice}")
    advice = advice or "If that itself says something, add a summary that shows it, such as a count."
    return f"{fault}, so the fit uses the other summaries alone. {advice}"


def has_own_gaps(data: Tensor) -> bool:
    """Whether most of these `[n, ...]` data sets have NaNs, failed ones aside."""
    missing = data.reshape(len(data), -1).isnan()
    return bool(2 * missing[~missing.all(1)].any(1).sum() > (~missing.all(1)).sum())


def listing(labels: list[str], indices: Sequence[int], most: int = 10) -> str:
    """The labels at `indices` as text for a message, cut off after `most` of them."""
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return ", ".join(labels[index] for index in indices[:most]) + more
