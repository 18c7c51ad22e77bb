"""One call of the user's simulator and summary. This is what a worker receives and runs."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.data.arrays import as_numbers
from torchvbsl.devices import possibly, to_device
from torchvbsl.simulation.blame import blame, raised_by_simulator
from torchvbsl.simulation.placement import Placement, call_placed
from torchvbsl.simulation.seed_watch import Seedings, watching_seeds
from torchvbsl.simulation.seeded import SeededSimulator, as_rows
from torchvbsl.simulation.seeds import peek_globals, seed_globals

_UNWATCHED = nullcontext()


class Chunk(NamedTuple):
    """The rows of θ for one call of the simulator, with their seeds."""

    theta: Tensor
    seeds: NDArray[np.uint64]
    """A seed for each row. The first also seeds the global generators."""
    peeked: bool = False
    """Whether to report the state in which the call leaves the global generators."""
    watched: bool = False
    """Whether to report the generators that the call seeds."""
    timeout: float | None = None
    """The seconds after which a worker process ends itself."""

    def halves(self) -> tuple["Chunk", "Chunk"]:
        middle = len(self.theta) // 2
        return Chunk(self.theta[:middle], self.seeds[:middle]), Chunk(
            self.theta[middle:], self.seeds[middle:]
        )


class Outcome(NamedTuple):
    """The result of running a `Job` on one chunk."""

    values: Tensor | None
    """The `[B, d]` float64 summaries, or the raw data while their shape is unknown.

    None if all rows failed.
    """
    generators: tuple[float, float, float] | None = None
    """A draw from the global generators of torch, NumPy and `random`, made after the call."""
    seedings: Seedings | None = None
    data: Tensor | None = None
    """The raw data sets, if the job keeps them."""
    timed_out: bool = False


@dataclass(frozen=True)
class Job:
    """The simulator and the summary, with the settings for calling them on a chunk."""

    simulator: Callable[..., Any]
    summary: Callable[..., Any] | None = None
    row_shape: tuple[int, ...] | None = None
    placement: Placement = "as_is"
    summary_placement: Placement = "as_is"
    on_gpu: bool = False
    """Whether the simulator returns its data on a GPU."""
    keeps_data: bool = False
    gaps: Tensor | None = None
    """A mask of the observed data's NaNs. The summary sees the same gaps in every data set."""
    columns: list[int] | None = None
    """The columns of θ that the simulator gets, if stated noise takes the others."""

    @cached_property
    def seeded(self) -> bool:
        return isinstance(self.simulator, SeededSimulator)

    @cached_property
    def compiled(self) -> bool:
        return isinstance(self.simulator, SeededSimulator) and self.simulator.compiled

    @cached_property
    def uses_globals(self) -> bool:
        """Whether a row may depend on its chunk, through the global generators."""
        return not self.compiled or self.summary is not None

    def __call__(self, chunk: Chunk) -> Outcome:
        """Simulates and summarises a chunk, in halves if the GPU's memory cannot hold it whole."""
        try:
            return self._run(chunk)
        except torch.OutOfMemoryError:
            if len(chunk.seeds) == 1:
                raise
        # The halves run outside the handler, whose traceback holds on to the memory.
        return _concatenated([(half, self(half)) for half in chunk.halves()])

    def _run(self, chunk: Chunk) -> Outcome:
        try:
            with watching_seeds() if chunk.watched and not self.compiled else _UNWATCHED as seedings:
                output = self._simulate(chunk)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            if not raised_by_simulator(error):
                blame(error, self._culprit(chunk, type(error)))
            raise
        data = as_numbers(output, "The simulator's output")
        if data.ndim == 0 or data.shape[0] != len(chunk.seeds):
            raise ValueError(
                f"The simulator got {len(chunk.theta)} rows of theta and returned shape {tuple(data.shape)}. "
                "It must return one data set a row. Wrap a function of one draw in torchvbsl.per_draw."
            )
        # The results are copied, since a simulator may reuse its output buffer.
        raw = data.clone() if self.keeps_data and self.row_shape is not None else None
        values = data.clone() if self.row_shape is None else self.summarize(data, chunk.theta)
        return Outcome(values, peek_globals() if chunk.peeked and not self.compiled else None, seedings, raw)

    def summarize(self, data: Tensor, theta: Tensor) -> Tensor | None:
        """The `[B, d]` summaries of the data sets. It may be None if all of them failed.

        A data set that is all NaN has failed. The summary function never sees it, since it could hide that.
        """
        if data.shape[1:] != self.row_shape:
            if not data.isfinite().any():
                return None
            raise ValueError(
                f"The simulator returned data sets of shape {tuple(data.shape[1:])}, "
                f"but the observed data have shape {self.row_shape}."
            )
        failed = None if self.summary is None else _failed_rows(data)
        if failed is not None:
            if failed.is_cpu and failed.all():
                return None
            stand_in = data.index_select(0, failed.byte().argmin()[None]).where(~failed.all(), 0.0)
            data = torch.where(failed.view(-1, *[1] * (data.ndim - 1)), stand_in, data)
        try:
            summaries = self.apply_summary(data)
        except Exception as error:
            blame(error, f"in its summary, {describe(theta)}")
            raise
        values = as_rows_of_summaries(summaries, data.shape[0])
        return (
            values
            if failed is None
            else values.masked_fill_(to_device(failed, values.device)[:, None], math.nan)
        )

    def apply_summary(self, data: Tensor) -> Any:
        if self.summary is None:
            return data
        if self.gaps is not None:
            data = data.where(~to_device(self.gaps, data.device).view(data.shape[1:]), math.nan)
        return call_placed(self.summary, data, self.summary_placement)

    def _simulate(self, chunk: Chunk) -> Any:
        if self.uses_globals:
            seed_globals(int(chunk.seeds[0]), chunk.theta.device)
        simulator: Any = self.simulator
        theta = chunk.theta if self.columns is None else chunk.theta[:, self.columns]
        if self.seeded:
            return simulator.simulate(as_rows(theta), chunk.seeds)
        cuda_was_seeded = torch.cuda.is_initialized() or not chunk.theta.is_cpu
        output = call_placed(simulator, theta.clone(), self.placement)
        # A call that started CUDA drew from a generator that did not yet exist to be seeded.
        return output if cuda_was_seeded or not torch.cuda.is_initialized() else self._simulate(chunk)

    def _culprit(self, chunk: Chunk, kind: type[Exception]) -> str:
        """Says at which θ an error arises, by halving the chunk while one half raises the same `kind`."""

        def raises(half: Chunk) -> bool:
            try:
                self._simulate(half)
            except Exception as error:
                return type(error) is kind
            return False

        while len(chunk.theta) > 1 and (guilty := next(filter(raises, chunk.halves()), None)) is not None:
            chunk = guilty
        return describe(chunk.theta)


def _failed_rows(data: Tensor) -> Tensor | None:
    """A `[B]` mask of the data sets that are all NaN, or None if there are surely none.

    It looks at one number of each data set first, which usually settles the question.
    """
    if not data.is_floating_point() or data.numel() == 0:
        return None
    corner: Any = (slice(None), *[0] * (data.ndim - 1))
    if not possibly(data[corner].isnan()):
        return None
    failed = data.isnan().reshape(len(data), -1).all(1)
    return failed if possibly(failed) else None


def _concatenated(halves: list[tuple[Chunk, Outcome]]) -> Outcome:
    """Joins the outcomes of a chunk's halves. A half whose rows all failed may lack their shape."""

    def rows_of(parts: list[Tensor | None]) -> Tensor | None:
        model = max((part for part in parts if part is not None), key=Tensor.dim, default=None)
        if model is None:
            return None
        shapes = [(len(half.seeds), *model.shape[1:]) for half, _ in halves]
        return torch.cat(
            [
                part if part is not None and part.shape == shape else model.new_empty(shape) * math.nan
                for part, shape in zip(parts, shapes, strict=True)
            ]
        )

    values, data = (rows_of([getattr(outcome, name) for _, outcome in halves]) for name in ("values", "data"))
    return Outcome(values, data=data)


def as_rows_of_summaries(summaries: Any, rows: int) -> Tensor:
    """A summary function's output as a `[rows, d]` float64 copy."""
    values = as_numbers(summaries, "The summary's output")
    if values.ndim == 0 or values.shape[0] != rows:
        raise ValueError(
            f"The summary got {rows} data sets and returned shape {tuple(values.shape)}. "
            "It must map [B, ...] to [B, d], one row of summaries for each data set."
        )
    if values.ndim != 2:
        values = values.reshape(rows, values.numel() // rows)
    return values.to(torch.float64, copy=True)


def describe(theta: Tensor) -> str:
    """A phrase for messages that says where these rows of θ lie."""
    if (theta == theta[0]).all():
        return f"at theta = {theta[0].tolist()}"
    return f"at one of {len(theta)} rows of theta, from {theta.amin(0).tolist()} to {theta.amax(0).tolist()}"
