"""The source of a fit with stated noise.

The simulator returns a *clean* output, and the user states the distribution of the data given that output.
Workers and the store see only clean outputs, and the noise is added here.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.problem import grids, observation
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.noise import Noise
from torchvbsl.problem.pilot import Draw
from torchvbsl.problem.reseeding import fixed_seed_warning
from torchvbsl.run.calls import Calls, joined
from torchvbsl.simulation.job import Chunk, Job, Outcome
from torchvbsl.simulation.placement import first_working, placements_for
from torchvbsl.simulation.seeds import derive_seed, row_seeds

_MOST_STORED = 1500
"""A fit starts with at most this many of the stored runs, and takes others where it needs them."""
_SHARE_HELD_BACK = 0.12
"""The share of the stored runs, the latest ones, that is held back to check the emulator."""


@dataclasses.dataclass(frozen=True)
class _OnSummaries:
    """Adapts a `Noise` to `StatedNoise`, which takes flat outputs and only the observed entries."""

    noise: Noise
    shape: tuple[int, ...]
    defined: Tensor
    coordinates: Tensor
    columns: Tensor

    def log_prob(self, summaries: Tensor, clean: Tensor, theta: Tensor) -> Tensor:
        if len(self.defined) < self.noise.form.size:
            whole = summaries.new_full((len(summaries), self.noise.form.size), math.nan)
            summaries = whole.index_copy_(1, self.defined, summaries)
        return self.noise.log_prob(summaries, clean.reshape(-1, *self.shape), theta)

    def sample(self, clean: Tensor, theta: Tensor, seed: int) -> Tensor:
        return self.noise.sample(clean.reshape(-1, *self.shape), theta, seed)[:, self.defined]


class NoisyExperiment(Experiment):
    """An `Experiment` that adds stated noise to the simulator's clean output.

    Unless `noise` is None, each row of summaries ends with the clean output that it was drawn around.
    """

    saved = (*Experiment.saved, "clean_shape", "keeps_clean")

    def __init__(self, stated: Noise, is_pooled: bool, *arguments: Any, **keywords: Any) -> None:
        """`is_pooled` says that emulators will read the rows. The other arguments are an `Experiment`'s."""
        self._stated, self.keeps_clean = stated, is_pooled
        self.clean_shape: tuple[int, ...] | None = None
        super().__init__(*arguments, **keywords)

    @property
    def noise(self) -> _OnSummaries | None:
        if not self.keeps_clean or self.clean_shape is None:
            return None
        columns = self._indices(self._stated.columns)
        coordinates = self.prior.map.coordinates_of(columns)
        return _OnSummaries(self._stated, self.clean_shape, self._defined_columns, coordinates, columns)

    def prepare(self, draw: Draw, most_screened: float = math.inf) -> None:
        """Probes the output's shape and checks the noise. A pilot runs only if clean outputs are not kept."""
        self._observe_raw(most_screened)
        if self.run.checkpoint.track("experiment", self):
            self._resume()
            return
        draw, simulates = partial(self._draw_inside, draw), self.run.budget.max_simulations != 0
        chunks, outputs = list[Chunk](), list[Tensor]()
        if simulates:
            chunks, outputs = first_working(partial(self._probe, draw), placements_for(self.prior.device))
        self._settle_shapes(outputs)
        self._summarize_observed()
        values = [
            self._calls.job.summarize(rows, chunk.theta) for chunk, rows in zip(chunks, outputs, strict=True)
        ]
        self._check_noise(joined(chunks, values, self._blank))
        self.kept = list(range(len(self._all_observed)))
        if simulates:
            self._begin_journal(values)
            if self.reuse is not None:
                self._admit_store(chunks, outputs)
            self._note_reference_call(chunks[0], self._joined(chunks[:1], values[:1]))
        if simulates and not self.keeps_clean:
            self._run_pilot(draw, most_screened)
        else:
            self._take_first_rows(chunks, values)
        self.run.checkpoint.save()

    def _settle_shapes(self, outputs: list[Tensor]) -> None:
        """Sets the shapes of the data and the clean output, which differ if only a part is observed."""
        self.row_shape = self.clean_shape = tuple(self._data.shape)
        self.data_device, self.makes_gaps = (
            None,
            self._job.summary is not None and bool(self._data.isnan().any()),
        )
        if outputs and not observation.is_shapeless(outputs[0]):
            self.clean_shape = tuple(outputs[0].shape[1:])
        elif self.reuse is not None and len(self.reuse):
            shape = self.reuse.store.shape
            self.clean_shape = self.row_shape if shape == (self._data.numel(),) else shape

    def _check_noise(self, clean: Tensor) -> None:
        """Checks the noise. Emulators get the clean outputs only if its density has a gradient in them."""
        assert self.clean_shape is not None
        if self.reuse is not None and len(self.reuse.unconstrained):
            numbers = torch.arange(min(len(self.reuse.unconstrained), 16), device=clean.device)
            self.reuse.store.require_shape(self.clean_shape)
            clean = torch.cat([clean, self.reuse.read(numbers, lambda data, _: data).to(clean)])
        clean = self._without_gaps(clean)
        clean = clean[clean.isfinite().all(1)]
        clean = (clean if len(clean) else self._blank[None] + 0.5).view(-1, *self.clean_shape)
        theta = self.to_parameters(self.prior.sample(len(clean), 0))
        has_slope = self._stated.check(self._data.flatten().double(), clean, theta)
        self.keeps_clean &= has_slope and self._job.summary is None

    def _take_first_rows(self, chunks: list[Chunk], values: list[Tensor | None]) -> None:
        """Uses the probes and some stored runs in place of a pilot, since no summary can lack noise."""
        unconstrained, rows = self.prior.scale_tril[:0], self._joined(chunks, values)
        self._count_failures(rows)
        if chunks:
            unconstrained = self.prior.map.spread(torch.cat([chunk.theta for chunk in chunks]))
        if self.reuse is not None and (stored := len(self.reuse.unconstrained)):
            count = math.ceil(stored * (1 - _SHARE_HELD_BACK))
            numbers = torch.arange(0, count, math.ceil(count / _MOST_STORED), device=rows.device)
            unconstrained = torch.cat([unconstrained, self.reuse.unconstrained[numbers]])
            rows = torch.cat([rows, self.reuse.take(numbers, self._summarize_stored)])
        drawn = rows[rows.isfinite().all(1), : len(self.kept)]
        self.resolution = grids.resolution(torch.cat([drawn, self._all_observed[None]]), self._all_observed)
        self.pilot = unconstrained, rows

    @property
    def _blank(self) -> Tensor:
        """Zeros in the shape of one flat output."""
        return self.raw_observed.new_zeros(math.prod(self.clean_shape or ()))

    def _simulator_calls(self, job: Job, probing: bool = False) -> Calls:
        changes: dict[str, Any] = {"summary": None, "gaps": None, "row_shape": self.clean_shape}
        return super()._simulator_calls(dataclasses.replace(job, **changes), probing)

    def _check_seeding(self, outcomes: Sequence[Outcome]) -> None:
        """Only warns of a fixed seed, since stated noise allows a deterministic simulator."""
        if len(outcomes) > 1 and (sentence := fixed_seed_warning(*outcomes[:2])):
            self.run.warn(sentence)

    def _joined(self, chunks: Sequence[Chunk], values: Sequence[Tensor | None]) -> Tensor:
        clean = joined(chunks, values, self._blank)
        if not chunks:
            return clean.new_zeros(0, len(self._all_observed) + self.keeps_clean * len(self._blank))
        theta = torch.cat([chunk.theta for chunk in chunks])
        return self._observations(clean, theta, derive_seed(int(chunks[0].seeds[0]), 0))

    def _summarize_stored(self, data: Tensor, theta: Tensor) -> Tensor:
        return self._observations(data.to(self._all_observed), theta, self.run.next_seed())

    def _observations(self, clean: Tensor, theta: Tensor, seed: int) -> Tensor:
        """The summaries of noisy data drawn around `clean`, followed by `clean` itself if that is kept."""
        clean = self._without_gaps(clean)
        data = self._stated.sample(clean.view(-1, *(self.clean_shape or ())), theta.to(clean), seed)
        chunk = Chunk(theta, row_seeds(seed, len(theta)))
        summaries = self._defined(self._summarize(chunk, data.view(-1, *self.row_shape)))
        return torch.cat([summaries, clean], 1) if self.keeps_clean else summaries

    def _without_gaps(self, clean: Tensor) -> Tensor:
        """Fills the outputs' NaNs where nothing was observed, so that they do not count as failures."""
        if clean.shape[1] != self._data.numel():
            return clean
        return clean.masked_fill(clean.isnan() & self._data.isnan().flatten().to(clean.device), 1.0)

    def _screened(self, summaries: Tensor) -> Tensor:
        if not self.keeps_clean:
            return super()._screened(summaries)
        super()._screened(summaries[:, : len(self.kept)])
        return summaries
