"""Warnings that the model cannot reproduce the data, as judged by its emulator."""

from torchvbsl.auto.sampling import Sampled
from torchvbsl.likelihoods.base import Source
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.observation import listing


def misspecification_warning(sampled: Sampled, source: Source) -> str | None:
    emulator, draws = sampled.emulator, sampled.draws
    columns = emulator.misspecified(draws)
    if columns and source.trials is None:
        return (
            "The model cannot reproduce the distribution of the values in the series or sample that begins "
            f"with {listing(source.labels, columns)}. The posterior may mislead; revise the model."
        )
    return unlike_the_rows(source.labels, columns) or mismatch_warning(
        emulator.sample(draws), source.observed, source.resolution, source.labels
    )


def unlike_the_rows(labels: list[str], columns: list[int]) -> str | None:
    """The warning that the model cannot reproduce these `columns` of the trials. None if there are none."""
    if not columns:
        return None
    return (
        f"The model cannot reproduce the distribution of {listing(labels, columns)} over the "
        "trials. The posterior may mislead; revise the model, or allow for stray trials in it."
    )
