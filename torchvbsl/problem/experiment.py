"""The simulator and the observation as methods see them: unconstrained θ in, screened summaries out."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from functools import partial
from itertools import compress
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchvbsl.devices import constant, possibly
from torchvbsl.emulators.rows import StatedNoise
from torchvbsl.emulators.structures import Trials
from torchvbsl.priors.prior import Prior
from torchvbsl.problem import grids, observation
from torchvbsl.problem.limits import MAX_RAW_VALUES, MAX_SUMMARIES
from torchvbsl.problem.pilot import Draw, run_pilot
from torchvbsl.problem.reseeding import copied_generator_warning, refuse_global_reseeding
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.calls import Calls, joined
from torchvbsl.run.run import Run
from torchvbsl.simulation.agreement import same
from torchvbsl.simulation.job import Chunk, Job, Outcome
from torchvbsl.simulation.placement import Placement, first_working, placements_for
from torchvbsl.simulation.seeds import derive_seed, generator_name, row_seeds, seed_globals
from torchvbsl.simulation.workers import Workers
from torchvbsl.storage.stateful import Stateful

if TYPE_CHECKING:
    from torchvbsl.problem.stored.reuse import Reuse  # pandas and pyarrow are slow to import.

_MOST_PROBES = 4096
_MOST_REPEATED = 32
"""A resumed run repeats its latest call of at most this many rows, since that lies near the posterior."""


class Experiment(Stateful):
    """A `Source` with a simulator.

    Call `prepare` first. It makes *probes*, a few calls that show the shape of the data, and then runs the
    *pilot*, pairs of simulations that show which summaries are usable.
    """

    saved: ClassVar[tuple[str, ...]] = (
        "row_shape",
        "dtype",
        "data_device",
        "placement",
        "kept",
        "constant",
        "resolution",
        "pilot",
        "failures",
        "reference_call",
        "makes_gaps",
    )
    stored_as = MappingProxyType({"reference_call": "witness"})

    def __init__(
        self,
        job: Job,
        data: Tensor,
        prior: Prior,
        run: Run,
        workers: Workers,
        chunk_size: int | None = None,
        summary_names: Sequence[str] | None = None,
        reuse: "Reuse | None" = None,
        timeout: float | None = None,
        trials: Trials | None = None,
        entries: Tensor | None = None,
        batch_size: int | None = None,
    ) -> None:
        """`entries` is as in `ArrayModel`, and `batch_size` as in `Auto`."""
        self._entries, self._most_summaries = entries, MAX_SUMMARIES
        self.run, self.prior, self.trials = run, prior, trials
        self.makes_gaps = False
        self._calls_of = partial(
            Calls, run=run, workers=workers, chunk_size=chunk_size, timeout=timeout, pieces=batch_size
        )
        self.reuse, self._job = reuse, job
        self._calls = self._simulator_calls(job)
        self._data, self._names = data, summary_names
        self.raw_observed = self._all_observed = self.resolution = prior.scale_tril.new_zeros(0)
        """`raw_observed` holds every observed summary, and `_all_observed` only the finite ones."""
        self._defined_columns = self._indices([])
        self._all_labels: list[str] = []
        self._overdue_probes: set[int] = set()
        self.row_shape: tuple[int, ...] = ()
        self.dtype = torch.float64
        self.data_device: str | None = "cpu"
        """The device of the simulator's output. None means the GPU that holds θ."""
        self.placement: Placement = "as_is"
        self.kept: list[int] = []
        self.constant: list[int] = []
        self.pilot: tuple[Tensor, Tensor] | None = None
        """The pilot's unconstrained θ and summaries, which a likelihood may reuse."""
        self.failures = 0
        self.reference_call: dict[str, Any] = {}
        """The first call and the latest small one, with their results. A resumed run repeats one of them."""

    @property
    def observed(self) -> Tensor:
        return self._all_observed[self._indices(self.kept)]

    @property
    def noise(self) -> StatedNoise | None:
        return None

    @property
    def labels(self) -> list[str]:
        """The label by which messages refer to each summary in use."""
        return [self._all_labels[index] for index in self.kept]

    @property
    def data_shape(self) -> tuple[int, ...] | None:
        """The shape of one data set, if the summaries are the flattened data."""
        if self._job.summary is not None:
            return None
        return tuple(self.row_shape) if len(self.kept) == len(self.raw_observed) else (len(self.kept),)

    @property
    def places(self) -> Tensor | None:
        """Each raw entry's column among the summaries, in a data set's shape. It is -1 if left out."""
        if not self._is_raw:
            return None
        columns = self._defined_columns.new_full((len(self.raw_observed) + 1,), -1)
        columns[self._defined_columns[self._indices(self.kept)]] = self._indices(list(range(len(self.kept))))
        return (
            columns[:-1].view(self.row_shape)
            if self._entries is None
            else columns[self._entries.to(columns.device)]
        )

    @property
    def _is_raw(self) -> bool:
        return self._job.summary is None and (self._entries is None or self._entries.numel() > 0)

    def prepare(self, draw: Draw, most_screened: float = math.inf) -> None:
        """Runs the probes and the pilot, or restores their findings from a checkpoint.

        `draw(count, generator)` gives their unconstrained θ. For `most_screened`, see `Method.most_screened`.
        """
        self._observe_raw(most_screened)
        if self.run.checkpoint.track("experiment", self):
            self._resume()
            return
        draw = partial(self._draw_inside, draw)
        chunks, data = first_working(partial(self._probe, draw), placements_for(self.prior.device))
        self.row_shape = observation.match_shape(self._data, data[0])
        follows_theta = not data[0].is_cpu and data[0].device == self.prior.device
        self.dtype, self.data_device = data[0].dtype, None if follows_theta else str(data[0].device)
        self._settle_gaps(torch.cat([rows for rows in data if rows.shape[1:] == data[0].shape[1:]]))
        self._summarize_observed()
        raw = [self._summarize(chunk, rows) for chunk, rows in zip(chunks, data, strict=True)]
        probes = [self._defined(summaries) for summaries in raw]
        self._count_failures(torch.cat(probes))
        observation.refuse_mixing_rows(self._job, self._data, data[0])
        self._begin_journal(probes)
        if self.reuse is not None:
            self._admit_store(chunks, data if self.reuse.store.keep == "data" else raw)

        self._run_pilot(draw, most_screened)
        assert self.pilot is not None
        made = self.pilot[1]
        copied = copied_generator_warning(
            probes[0][:, self.kept], probes[1][:, self.kept], made[made[:, 0].isfinite()]
        )
        if copied and self._calls.parallel:
            self.run.warn(copied)
        self._note_reference_call(chunks[0], probes[0])
        self.run.checkpoint.save()

    def _begin_journal(self, probes: Sequence[Tensor | None]) -> None:
        """Labels the journal by the probes' results, so that an edited simulator reuses no earlier call."""
        if self.run.checkpoint.journal is not None:
            content = b"".join(rows.cpu().numpy().tobytes() for rows in probes if rows is not None)
            self.run.checkpoint.journal.begin(hashlib.sha256(content).hexdigest())

    def _admit_store(self, chunks: Sequence[Chunk], results: Sequence[Tensor]) -> None:
        """Tests that this simulator made the stored rows, and only then adds the probes to the store."""
        from torchvbsl.problem.stored.verification import StoreCheck  # pandas and pyarrow are slow to import.

        assert self.reuse is not None
        StoreCheck(self.reuse, self._calls, self.run, self._summarize_stored, self._all_observed).verify()
        self.reuse.retry_timeouts(self._calls)
        self.reuse.add(
            [
                (chunk, Outcome(rows, timed_out=int(chunk.seeds[0]) in self._overdue_probes))
                for chunk, rows in zip(chunks, results, strict=True)
            ]
        )

    def _run_pilot(self, draw: Draw, most_screened: float) -> None:
        pilot = run_pilot(
            self._calls,
            self.run,
            draw,
            self.to_user,
            self._joined,
            self._all_observed,
            self._all_labels,
            most_screened,
            self._is_raw,
        )
        self.kept, self.constant = pilot.kept, pilot.constant
        succeeded = pilot.summaries.isfinite().all(1)
        self.failures += int((~succeeded).sum())
        self.resolution = grids.resolution(pilot.summaries[succeeded], self._all_observed)[self.kept]
        self.pilot = (pilot.unconstrained, pilot.summaries[:, self.kept].where(succeeded[:, None], math.nan))

    def _note_reference_call(self, chunk: Chunk, summaries: Tensor) -> None:
        seeds = torch.from_numpy(chunk.seeds.astype(np.int64))
        self.reference_call = {
            "generator": generator_name(chunk.theta),
            "theta": chunk.theta,
            "seeds": seeds,
            "summaries": summaries,
        }

    def calls_of(self, job: Job) -> Calls:
        return self._calls_of(job)

    def to_user(self, free: Tensor) -> Tensor:
        return self.prior.map.to_user(free)

    def to_parameters(self, free: Tensor) -> Tensor:
        """The parameters in the user's units, as from `to_user`, but in float64."""
        return self.prior.map.to_parameters(free)

    to_natural = to_parameters  # The name that users' likelihoods know.

    def simulate(self, free: Tensor) -> Tensor:
        """Simulates `[B, d]` float64 summaries at `[B, dim]` points. A failed row is not all finite."""
        if not self.prior.has_holes:
            return self._simulate(free)
        inside = self.prior.allows(free)
        made = self._simulate(free[inside])
        return made.new_full((len(free), made.shape[1]), math.nan).index_put_((inside,), made)

    def _simulate(self, unconstrained: Tensor) -> Tensor:
        self.run.budget.require(len(unconstrained))
        chunks = self._calls.cut(self.to_user(unconstrained.detach()))
        values = [outcome.values for outcome in self._calls.run(chunks)]
        if chunks and len(chunks[0].seeds) <= _MOST_REPEATED and values[0] is not None:
            seeds = torch.from_numpy(chunks[0].seeds.astype(np.int64))
            self.reference_call["latest"] = [chunks[0].theta.clone(), seeds, values[0].clone()]
        summaries = self._joined(chunks, values)
        self._count_failures(summaries)
        return self._screened(summaries)

    def unfinished_batch(self) -> tuple[Tensor, Tensor] | None:
        """The unconstrained θ and summaries that a batch had given when time ran out, if any."""
        if not self._calls.before_the_end:
            return None
        chunks, outcomes = zip(*self._calls.before_the_end, strict=True)
        summaries = self._joined(chunks, [outcome.values for outcome in outcomes])
        self._count_failures(summaries)
        theta = torch.cat([chunk.theta for chunk in chunks]).to(self.prior.device)
        return self.prior.map.spread(theta), self._screened(summaries)

    def summarize_stored(self, data: Tensor, theta: Tensor) -> Tensor:
        return self._screened(self._summarize_stored(data, theta))

    def _simulator_calls(self, job: Job, probing: bool = False) -> Calls:
        if self.reuse is None:
            return self._calls_of(job, probing=probing)
        return self._calls_of(job, keep=self.reuse.add, salt=self.reuse.salt, probing=probing)

    def _summarize_stored(self, data: Tensor, theta: Tensor) -> Tensor:
        """The summaries of flat rows of the store, including any that the pilot leaves out."""
        assert self.reuse is not None
        if self.reuse.store.keep == "summaries":
            self.reuse.store.require_shape(self.raw_observed.shape)
            return self._defined(data.to(self._all_observed))
        summaries = self.raw_observed.new_full((len(data), len(self.raw_observed)), math.nan)
        valid = ~data.isnan().all(1)
        if valid.any():
            chunk = Chunk(theta[valid.to(theta.device)], row_seeds(self.run.next_seed(), int(valid.sum())))
            data = data[valid].reshape(-1, *self.row_shape).to(self._data.device, self.dtype)
            summaries[valid.to(summaries.device)] = self._summarize(chunk, data)
        return self._defined(summaries)

    def _joined(self, chunks: Sequence[Chunk], values: Sequence[Tensor | None]) -> Tensor:
        return self._defined(joined(chunks, values, self.raw_observed))

    def _defined(self, summaries: Tensor) -> Tensor:
        """The columns of `summaries` whose observed value is finite."""
        whole = len(self._all_observed) == len(self.raw_observed)
        return summaries if whole else summaries[:, self._defined_columns]

    def _settle_gaps(self, data: Tensor) -> None:
        """Decides whether to copy the observation's gaps (NaNs) into every simulated data set.

        They are not copied if the simulator makes NaNs of its own, as by padding or masking.
        """
        gaps = self._data.isnan().flatten()
        if not gaps.any() or self._job.summary is None or self.trials is not None:
            return
        self.makes_gaps = not observation.has_own_gaps(data)
        if not (self.makes_gaps or data.flatten(1).isnan()[:, gaps.to(data.device)].all()):
            self.run.warn(
                "The observed data have NaNs, and most simulations have others. They count as part of the "
                "model, as padding does. If they are gaps, make the same ones in the simulator."
            )

    def _screened(self, summaries: Tensor) -> Tensor:
        """The summaries that the pilot kept. Their values also refine the estimated grid spacings."""
        if len(self.kept) < summaries.shape[1]:
            # A rare count can pass for a constant. Discarding the rows where it differs from the observed
            # value makes the chance of a match a factor of the likelihood, so its information is kept.
            fixed = self._indices(self.constant)
            matches = summaries[:, fixed].isclose(self._all_observed[fixed], 1e-5, 0.0)
            valid = summaries.isfinite().all(1) & matches.all(1)
            summaries = summaries[:, self._indices(self.kept)].where(valid[:, None], math.nan)
        grids.refine_(self.resolution, summaries, self.observed)
        return summaries

    def _indices(self, columns: list[int]) -> Tensor:
        return constant(columns, self.prior.device, torch.long)

    def _count_failures(self, summaries: Tensor) -> None:
        if possibly(~summaries.sum().isfinite()):
            self.failures += int((~summaries.isfinite().all(1)).sum())

    def _draw_inside(self, draw: Draw, count: int, generator: torch.Generator) -> Tensor:
        if not self.prior.has_holes:
            return draw(count, generator)
        unconstrained = draw(100 * (count + 10), generator)
        unconstrained = unconstrained[self.prior.allows(unconstrained)][:count]
        if len(unconstrained) < count:
            raise ValueError("The prior is zero around its centre. Pass a `start` inside its support.")
        return unconstrained

    def _probe(self, draw: Draw, placement: Placement) -> tuple[list[Chunk], list[Tensor]]:
        """Makes twin calls, and returns their chunks and raw data sets.

        A failed call may return bare NaNs, which show no shape, so the batch doubles until a call succeeds.
        """
        self.placement = placement
        count, probes = 2, self._simulator_calls(dataclasses.replace(self._job, placement=placement), True)
        while True:
            chunks, outcomes = probes.run_twice(self.to_user(draw(count, self.run.generator())), True)
            self._check_seeding(outcomes)
            self._overdue_probes = {
                int(c.seeds[0]) for c, o in zip(chunks, outcomes, strict=True) if o.timed_out
            }
            calls = [
                (c, c.theta[:, 0] * math.nan if o.values is None else o.values)
                for c, o in zip(chunks, outcomes, strict=True)
            ]
            calls.sort(key=lambda call: observation.is_shapeless(call[1]))
            last = count >= _MOST_PROBES or 8 * count > self.run.budget.remaining
            if last or not observation.is_shapeless(calls[0][1]):
                return [chunk for chunk, _ in calls], [raw for _, raw in calls]
            self.failures += 2 * count
            count *= 2

    def _check_seeding(self, outcomes: Sequence[Outcome]) -> None:
        refuse_global_reseeding(outcomes)

    def _summarize(self, chunk: Chunk, data: Tensor) -> Tensor:
        seed_globals(int(chunk.seeds[0]), data.device)  # The summary may draw random numbers.
        return joined([chunk], [self._job.summarize(data.clone(), chunk.theta)], self.raw_observed)

    def _summarize_observed(self) -> None:
        self._data = self._data.to(self.data_device or self.prior.device)
        if self.placement == "cpu":
            self.run.notice(f"The simulator fails with theta on {self.prior.device}, so it runs on the CPU.")
        gaps = self._data.isnan().cpu()
        if self.makes_gaps or (gaps.any() and self._job.summary is None):
            self.run.notice(
                f"{int(gaps.sum()):,} of the {gaps.numel():,} observed values are missing. "
                "The same ones are left out of every simulation."
            )
        job = dataclasses.replace(
            self._job,
            row_shape=self.row_shape,
            gaps=gaps if self.makes_gaps else None,
            placement=self.placement,
            on_gpu=not self._data.is_cpu,
        )
        seed = derive_seed(self.run.seed, 0)
        self._job, observed = observation.summarize_observed(job, self._data, self.dtype, seed)
        self._calls = self._simulator_calls(self._job)
        self._observe(observed)
        self.run.checkpoint.identify({"the observed summaries": observed})

    def _observe_raw(self, most_screened: float) -> None:
        """Takes the flat data as the observed summaries, if there is no summary function.

        The limit on their number is far higher for a method that needs no covariance of them all.
        """
        if self._is_raw and math.isfinite(most_screened):
            self._most_summaries = MAX_RAW_VALUES
        if self._job.summary is None:
            self._observe(self._data.flatten().double())

    def _observe(self, observed: Tensor) -> None:
        labels, defined = (
            observation.name_summaries(len(observed), self._names, self._most_summaries),
            observed.isfinite(),
        )
        summarized = self._job.summary is not None
        sentence = observation.undefined_sentence(
            observed, labels, summarized and bool(self._data.isnan().any())
        )
        if not summarized and observed.isinf().any():
            infinite = observation.listing(labels, observed.isinf().nonzero().flatten().tolist())
            raise ValueError(f"The observed data are infinite in {infinite}. For a gap, write NaN.")
        if sentence and summarized:
            self.run.warn(sentence)
        self._defined_columns = defined.nonzero()[:, 0].to(self.prior.device)
        self._all_labels = list(compress(labels, defined.tolist()))
        self.raw_observed, self._all_observed = (
            observed.to(self.prior.device),
            observed[defined].to(self.prior.device),
        )

    def _resume(self) -> None:
        """Repeats a reference call, and warns if the simulator has been edited so that its result differs."""
        self._summarize_observed()
        first = self.reference_call
        if not first or self.run.budget.max_simulations == 0:
            return
        if first.get("generator", generator_name(first["theta"])) != generator_name(first["theta"]):
            self.run.notice(
                "The run began on another device, so an edit of the simulator would go unnoticed."
            )
            return
        try:
            is_edited = self._has_changed()
        except BudgetExhausted:
            raise
        except Exception as error:  # A run that has finished needs no working simulator.
            self.run.notice(f"The simulator raised {error!r} on an earlier call, so it may have been edited.")
            return
        if is_edited:
            self.run.warn(
                "The simulator has changed since the checkpoint: the same theta and seed now give other "
                "summaries. The posterior mixes both versions. If the model changed, use a new run_dir."
            )

    def _has_changed(self) -> bool:
        """Whether the reference call now gives another result, and gives that one again on a second try."""
        known = self.reference_call
        theta, seeds, earlier = known.get("latest") or (known["theta"], known["seeds"], known["summaries"])
        chunk = Chunk(theta, seeds.cpu().numpy().astype(np.uint64))

        def repeated() -> Tensor | None:
            (outcome,) = self._calls.run([chunk], counted=False, kept=False)
            if outcome.timed_out:
                return earlier
            return outcome.values if "latest" in known else self._joined([chunk], [outcome.values])

        return not same(earlier, now := repeated()) and same(now, repeated())
