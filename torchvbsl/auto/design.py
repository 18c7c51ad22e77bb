"""The sequential design: the rows so far, how many more to simulate, and when more cannot help."""

import math

from torch import Tensor

from torchvbsl.auto import batches
from torchvbsl.auto.misspecification import misspecification_warning
from torchvbsl.auto.mixtures import Mixture
from torchvbsl.auto.state import Round, State
from torchvbsl.auto.supply import Supply
from torchvbsl.emulators import EmulatorSettings, Rows
from torchvbsl.emulators.moments import moment_scales
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import Run
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.simulation.store import Store

_MOST_IDLE_ROUNDS, _MOST_IDLE_ROUNDS_OF_NETWORKS = 30, 2


class Design:
    def __init__(
        self, problem: Problem, run: Run, first: EmulatorSettings, tolerance: float, rounds: int | None
    ) -> None:
        """`first` is the emulator of the first round, and `rounds` limits the batches that simulate."""
        self._source, self._run, self._tolerance = problem.source, run, tolerance
        dim, count, budget = problem.prior.dim, problem.summary_count, run.budget.max_simulations or math.inf
        self.batches = batches.Batches(
            dim, count, first.fewest_rows(dim, count), budget, problem.source.trials is not None
        )
        assert problem.source.pilot is not None
        self.store = Store(*problem.source.pilot)
        self.supply = Supply(problem, run, rounds)
        run.checkpoint.track("auto.store", self.store, growing=True)

    def rows(self, count: int, proposal: Mixture, round_number: int) -> Rows:
        """The first `count` of the store, for an emulator that must hold where `proposal` lies."""
        source, unconstrained = self._source, self.store.unconstrained[:count]
        return Rows(
            unconstrained,
            self.store.summaries[:count],
            proposal.covers(unconstrained),
            proposal.covers,
            proposal.region(),
            source.observed,
            source.resolution,
            source.to_natural,
            source.data_shape,
            derive_seed(derive_seed(self._run.seed, 0), round_number),
            self._run.budget.require,
            source.places,
            is_last=count == len(self.store) and self.is_spent(proposal),
        )

    def is_spent(self, proposal: Mixture) -> bool:
        """Whether neither the budget nor the stored rows can supply another batch from `proposal`."""
        return self.supply.available(proposal) < batches.SMALLEST

    def shortfall(self, state: State, rows: Rows, emulator: EmulatorSettings, least: int) -> int:
        """How many to simulate, `least` or more, before `emulator` is fitted to `rows`. 0 if they suffice."""
        sizes, is_first = self.batches, state.rounds == 0
        fewest = emulator.fewest_rows(sizes.dim, sizes.summary_count)
        wanted = max(fewest, sizes.first * 3 // 4) if is_first else fewest
        available = self.supply.available(state.proposal) if rows.useful < wanted else math.inf
        if rows.useful >= (wanted if available >= batches.SMALLEST else fewest):
            return 0
        size = max(sizes.first if is_first else batches.SMALLEST, wanted - rows.useful, least)
        if size > sizes.room(len(self.store), local=False):
            raise BudgetExhausted("Nearly all simulations failed")
        if available < batches.SMALLEST:
            raise BudgetExhausted(self.supply.exhausted)
        return size

    def excess(self, error: Tensor | None) -> float:
        """How many times its rows the tolerance asks for, from a `Round`'s error."""
        if error is None:
            return math.inf
        return (float((error * moment_scales(error)).nan_to_num(1e9).max()) / self._tolerance) ** 2

    def batch_size(self, state: State, now: Round) -> int:
        """Of the next batch. 0 if the stored rows can carry the posterior further."""
        sampled, sizes = now.sampled, self.batches
        near, emulator = int(sampled.proposal.covers(self.store.unconstrained).sum()), sampled.emulator
        if now.error is not None:
            needed = self.excess(now.error) * emulator.size * int(now.rows.near.sum()) / now.rows.useful
            return sizes.for_precision(near, needed, emulator.local, now.confirmed, state.rejections)
        scarce = self.supply.available(sampled.proposal) < batches.SMALLEST or self.supply.limits_rounds
        most_idle = _MOST_IDLE_ROUNDS if emulator.local else _MOST_IDLE_ROUNDS_OF_NETWORKS * scarce
        if state.idle_rounds < most_idle and near >= (2 * sizes.fewest if scarce else 4 * sizes.first):
            return 0
        return sizes.for_burn_in(len(self.store))

    def available(self, now: Round) -> float:
        """The most rows that the next batch can have."""
        room = self.batches.room(len(self.store), now.sampled.emulator.local)
        return min(self.supply.available(now.sampled.proposal), room)

    def limit(self, now: Round) -> str | None:
        """The start of a sentence on why there can be no next batch, if there cannot."""
        # A batch that adds under 2% to the rows is not worth training the networks again.
        least = 0 if now.sampled.emulator.local else len(self.store) // 50
        if self.supply.available(now.sampled.proposal) < max(batches.SMALLEST, least):
            return self.supply.exhausted
        return "The limit of useful simulations was reached" if self.is_full(now) else None

    def is_full(self, now: Round) -> bool:
        return self.batches.room(len(self.store), now.sampled.emulator.local) < batches.SMALLEST

    def is_futile(self, now: Round) -> bool:
        """Whether many rows have left a large error, and the model cannot reproduce the data."""
        endless = self.batches.plenty(now.sampled.emulator.size) and self.excess(now.error) > 3
        return endless and misspecification_warning(now, self._source) is not None

    def simulate(self, proposal: Mixture, size: int, available: float) -> None:
        """Adds about `size` rows to the store, and saves it."""
        if size:
            size = self.supply.enlarged(size, self.batches.first)
            least = max(self.batches.first, int(proposal.covers(self.store.unconstrained).sum()) // 4)
            self.store.add(*self.supply.batch(proposal, batches.within(size, available), least))
            self._run.checkpoint.save()
