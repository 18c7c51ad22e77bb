"""The sequential design: the rows so far, how many more to simulate, and when more cannot help."""

import math

from torch import Tensor

from torchvbsl.auto import batches
from torchvbsl.auto.batch_source import BatchSource, Schedule
from torchvbsl.auto.state import Round, State
from torchvbsl.auto.waves import FEW_ROWS, Waves
from torchvbsl.emulators import Emulator, EmulatorSettings, Rows
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import about, overshoot
from torchvbsl.run.run import Run
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.simulation.store import Store

DEFAULT_TOLERANCE = 0.07
_SHAPE_SLACK = 2.0
"""Each parameter has a mean and an sd, so its share of the shape may have twice the variance of a mean."""
_ROWS_FOR_ANY_SHAPE = 4000
"""Past this many rows the means and sds alone decide, since training leaves errors in every detail."""
_ROWS_LOST = 1.4
"""A fit takes this many times the rows that its error implies, since the posterior moves away from some."""
_MOST_IDLE_ROUNDS, _MOST_IDLE_ROUNDS_OF_NETWORKS = 30, 2


def excess_of(error: Tensor | None, tolerance: float) -> float:
    """The factor by which the rows must grow for a round's `[2p]` error to meet the tolerance.

    At the default tolerance the errors must also earn the best grade. Another tolerance scales that limit.
    """
    if error is None:
        return math.inf
    of_means = float(error.chunk(2)[0].nan_to_num(1e9).max())
    return (max(of_means, DEFAULT_TOLERANCE * min(overshoot(error, "converged"), 1e9)) / tolerance) ** 2


class Design:
    """The store of one fit's rows, and the decisions on how many to add."""

    def __init__(
        self, problem: Problem, run: Run, first: EmulatorSettings, tolerance: float, schedule: Schedule
    ) -> None:
        """`first` is the cheapest emulator that takes batches of the usual sizes."""
        self._source, self._run, self._tolerance = problem.source, run, tolerance
        dim, count, budget = problem.prior.dim, problem.summary_count, run.budget.max_simulations or math.inf
        self.batches = batches.Batches(
            dim, count, first.fewest_rows(dim, count), budget, problem.source.trials is not None
        )
        assert problem.source.pilot is not None
        self.store = Store(*problem.source.pilot)
        self.batch_source = BatchSource(problem, run, schedule)
        self._waves, self._noise = Waves(dim), problem.source.noise
        run.checkpoint.track("auto.store", self.store, growing=True)

    def rows(self, count: int, proposal: Mixture, round_number: int) -> Rows:
        """The first `count` stored rows, for an emulator that must hold where `proposal` lies."""
        source, unconstrained = self._source, self.store.unconstrained[:count]
        summaries, clean = self.outputs(slice(count))
        return Rows(
            unconstrained,
            summaries,
            proposal.covers(unconstrained),
            proposal.covers,
            proposal.region(),
            source.observed,
            source.resolution,
            source.to_parameters,
            source.data_shape,
            derive_seed(derive_seed(self._run.seed, 0), round_number),
            self._run.budget.require,
            source.places,
            is_last=count == len(self.store) and self.is_spent(proposal),
            noise=self._noise,
            clean=clean,
        )

    def outputs(self, numbers: slice) -> tuple[Tensor, Tensor | None]:
        """The summaries of the rows at `numbers`, and under stated noise their noise-free outputs."""
        rows, count = self.store.summaries[numbers], self.batches.summary_count
        return (rows, None) if self._noise is None else (rows[:, :count], rows[:, count:])

    def has_outgrown(self, now: Round) -> bool:
        """Whether a random simulator has so many rows that the Gaussian process should give way."""
        emulator, stored = now.sampled.emulator, len(self.store)
        has_many = stored > FEW_ROWS and self.batch_source.available(now.sampled.proposal) >= stored
        return emulator.designs and not emulator.interpolates and has_many

    def is_spent(self, proposal: Mixture) -> bool:
        """Whether neither the budget nor the stored rows can supply another batch from `proposal`."""
        return self.batch_source.available(proposal) < batches.SMALLEST

    def shortfall(self, state: State, rows: Rows, emulator: EmulatorSettings, least: int) -> int:
        """The number of rows, `least` or more, to add before `emulator` is fitted. 0 if `rows` suffice."""
        sizes, is_first = self.batches, state.rounds == 0
        fewest = emulator.fewest_rows(sizes.dim, sizes.summary_count)
        is_first, near_count = (
            is_first and not emulator.designs,
            int(rows.valid.sum()) if emulator.designs else rows.near_count,
        )
        wanted = max(fewest, sizes.first * 3 // 4) if is_first else fewest
        available = self.batch_source.available(state.proposal) if near_count < wanted else math.inf
        if near_count >= (wanted if available >= batches.SMALLEST else fewest):
            return 0
        size = max(sizes.first if is_first else batches.SMALLEST, wanted - near_count, least)
        if size > sizes.room(len(self.store), local=False):
            raise BudgetExhausted("Nearly all simulations failed")
        if available < batches.SMALLEST:
            raise BudgetExhausted(self.batch_source.exhausted)
        return size

    def excess(self, error: Tensor | None) -> float:
        return excess_of(error, self._tolerance)

    def shortage(self, now: Round) -> float:
        """The factor by which the rows must grow: `excess`, or with few rows what the whole shape needs."""
        of_shape = (now.shape_error / self._tolerance) ** 2 / _SHAPE_SLACK
        return max(self.excess(now.error), min(of_shape, _ROWS_FOR_ANY_SHAPE / now.sampled.emulator.size))

    def batch_size(self, state: State, now: Round) -> int:
        """The size of the next batch. It is 0 if the stored rows can carry the posterior further."""
        sampled, sizes, near = now.sampled, self.batches, self._near(now.sampled.proposal)
        is_spent = self.is_spent(sampled.proposal)
        if sampled.emulator.designs:
            came_at_once = state.rounds == state.idle_rounds and len(self.store) > 3 * self._waves.size(
                now, 0
            )
            is_idle = (is_spent or came_at_once) and self._waves.has_unused_rows(state, now)
            return 0 if is_idle else self._waves.size(now, len(self.store))
        if now.error is not None:
            return self._for_precision(now, near)[1]
        scarce = is_spent or self.batch_source.limits_rounds
        most_idle = _MOST_IDLE_ROUNDS if sampled.emulator.local else _MOST_IDLE_ROUNDS_OF_NETWORKS * scarce
        enough = 4 * sizes.first if not scarce else sizes.fewest * (1.25 if is_spent else 2)
        return 0 if state.idle_rounds < most_idle and near >= enough else sizes.for_burn_in(len(self.store))

    def simulations_needed(self, now: Round) -> int | None:
        """An estimate of the further simulations to converge. None if unknown, or if more cannot help."""
        if now.error is None or now.ceiling == "none":
            return None
        if now.sampled.emulator.designs:
            further = _ROWS_LOST * self._waves.needed(now, len(self.store), self.shortage(now))
        else:
            further = _ROWS_LOST * max(self._for_precision(now, self._near(now.sampled.proposal)))
        has_room = further <= self.batches.room(len(self.store), now.sampled.emulator.local)
        return about(further) if has_room else None

    def _near(self, proposal: Mixture) -> int:
        return int(proposal.covers(self.store.unconstrained).sum())

    def _for_precision(self, now: Round, near: int) -> tuple[float, int]:
        """The rows to add to the `near` ones to meet the tolerance, and the size of the next batch."""
        emulator = now.sampled.emulator
        needed = self.shortage(now) * emulator.size * int(now.rows.near.sum()) / now.rows.near_count
        return needed - near, self.batches.for_precision(near, needed, emulator.local, now.obstacle is None)

    def available(self, now: Round) -> float:
        """The most rows that the next batch can have."""
        room = self.batches.room(len(self.store), now.sampled.emulator.local)
        return min(self.batch_source.available(now.sampled.proposal), room)

    def limit(self, now: Round) -> str | None:
        """The start of a sentence on why there can be no next batch, if there cannot."""
        # A batch that adds under 2% to the rows is not worth training the networks again.
        least = 0 if now.sampled.emulator.local else len(self.store) // 50
        if self.batch_source.available(now.sampled.proposal) < max(batches.SMALLEST, least):
            return self.batch_source.exhausted
        return "The limit of useful simulations was reached" if self.is_full(now) else None

    def is_full(self, now: Round) -> bool:
        return self.batches.room(len(self.store), now.sampled.emulator.local) < batches.SMALLEST

    def is_futile(self, now: Round) -> bool:
        """Whether the model cannot reproduce the data, and many rows have left a large error."""
        endless = self.batches.plenty(now.sampled.emulator.size) and self.excess(now.error) > 3
        return endless and now.mismatch is not None

    def wind_up(self, limit: str) -> bool:
        """Ends simulation for lack of time, and returns whether the unfinished batch added any rows."""
        self._run.checkpoint.freeze()
        self.batch_source.close(limit)
        rows = self._source.unfinished_batch()
        if rows is not None:
            self.store.add(*rows)
        return rows is not None

    def simulate(
        self, proposal: Mixture, size: int, available: float, emulator: Emulator | None = None
    ) -> None:
        """Adds about `size` rows to the store, and saves it. An `emulator` that `designs` picks their θ."""
        if size:
            self._run.enter("simulating")
            size = self.batch_source.enlarged(size, self.batches.first)
            least = max(self.batches.first, self._near(proposal) // 4)
            pick = emulator.most_informative if emulator is not None and emulator.designs else None
            size = self.batch_source.filled(batches.within(size, available), available)
            self.store.add(*self.batch_source.batch(proposal, size, least, pick))
            self._run.checkpoint.save()
