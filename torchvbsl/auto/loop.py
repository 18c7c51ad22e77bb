"""The default method's one loop.

          ┌──────────────────────── proposal ◀──────────────────┐
          ▼                                                     │
    simulator ──▶ store ──▶ emulator ──▶ SMC ──▶ posterior ──▶ check on the next batch

A round is a function of the store and the `State` alone, so a checkpoint holds no emulator and a resumed
fit ends where an unbroken one does.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.auto import batches
from torchvbsl.auto.check import BEATABLE, agrees, check
from torchvbsl.auto.contest import TRAVELLER, Field
from torchvbsl.auto.figures import figures_of
from torchvbsl.auto.mixtures import Mixture, single
from torchvbsl.auto.sampling import Sampled, sample_posterior
from torchvbsl.auto.state import State
from torchvbsl.auto.supply import Supply
from torchvbsl.auto.trial_check import check_trials
from torchvbsl.emulators import Emulator, Rows
from torchvbsl.emulators.base import moment_scales
from torchvbsl.emulators.neural.features import LONG
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.observation import listing
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import Run
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.simulation.store import Store
from torchvbsl.variational.trainer import STOPPED

_MOST_FREE_ROUNDS = 30
_CONFIRMED_SHARE = 0.97


class Round(NamedTuple):
    name: str
    rows: Rows
    sampled: Sampled
    error: Tensor | None
    """`[2p]`: of each mean in sds, then of each log sd. None while the posterior is on its way."""
    confirmed: bool
    """Whether fresh rows bore the last emulator out, and this posterior lies where they were made."""


class Loop:
    q = optimizer = None  # a round takes no gradient step

    def __init__(
        self, problem: Problem, run: Run, field: Field, tolerance: float, widening: float, rounds: int | None
    ) -> None:
        self._problem, self.run, self._field = problem, run, field
        self._tolerance, self._widening = tolerance, widening
        self._start, leader = single(*problem.start), next(iter(field.entrants))
        dim, count, trials = problem.prior.dim, problem.summary_count, problem.source.trials
        fewest = field.entrants[leader].fewest_rows(dim, count)
        self._batches = batches.Batches(
            dim, count, fewest, run.budget.max_simulations or math.inf, trials is not None
        )
        self._check = check if trials is None else partial(check_trials, len(trials.values))
        assert problem.source.pilot is not None
        self.store = Store(*problem.source.pilot)
        self.state = State(leader, self._start, self._start.widened(widening))
        self.latest: Round | None = None
        self.ending: str | None = STOPPED
        self.figures: dict[str, float] = {}
        self._supply = Supply(problem, run, rounds)
        run.checkpoint.track("auto.store", self.store, growing=True)
        run.checkpoint.track("auto.state", self)

    @torch.no_grad()
    def iterate(self, *_: Any) -> bool:
        """One round. If it was the last, `ending` says why, or is None for a `latest` that has converged."""
        now = self.latest = self._fit(self._enough_rows())
        self.figures = figures_of(now.sampled, now.error, self.state, self._problem.prior)
        if len(self.store) == self.state.fitted:  # else the checkpoint already holds this round's batch
            self.run.record(self.figures, lambda: self._problem.prior.map.to_natural(now.sampled.draws))
            if now.confirmed and self._excess(now.error) <= 1:
                self.ending = None
                return True
            size = self._batch_size(now)
            if size and (limit := self._limit(now)) is not None:
                self.ending = limit
                return True
            self._simulate(now.sampled.proposal, size, self._available(now))
        self.state = self._judge(now)
        self.run.checkpoint.save()
        return False

    def _enough_rows(self) -> Rows:
        """The store as this round sees it. It is topped up if the leading emulator could not be fitted."""
        state, size, sizes = self.state, 0, self._batches
        fewest = self._field.entrants[state.leader].fewest_rows(sizes.dim, sizes.summary_count)
        wanted = max(fewest, sizes.first * 3 // 4) if state.rounds == 0 else fewest
        while True:
            rows = self._rows(state.fitted or len(self.store), state.proposal)
            available = self._supply.available(state.proposal) if rows.useful < wanted else math.inf
            if rows.useful >= (wanted if available >= batches.SMALLEST else fewest):
                self.state = dataclasses.replace(state, fitted=len(rows.free))
                return rows
            size = max(sizes.first if state.rounds == 0 else batches.SMALLEST, wanted - rows.useful, 2 * size)
            if size > sizes.room(len(self.store), local=False):
                raise BudgetExhausted("Nearly all simulations failed")
            if available < batches.SMALLEST:
                raise BudgetExhausted(self._supply.exhausted)
            state = self.state = dataclasses.replace(state, fitted=0)
            self._simulate(state.proposal, size, available)

    def _fit(self, rows: Rows) -> Round:
        state = self.state
        emulator = self._field.entrants[state.leader].fit(rows)
        sampled = sample_posterior(
            emulator, rows, self._problem.prior, self._start, state.posterior, self._widening
        )
        if state.leader == TRAVELLER or not sampled.arrived:
            return Round(state.leader, rows, sampled, None, False)
        draws, error = sampled.draws, emulator.error(sampled.draws)
        if sampled.doubtful:
            error = error.maximum(Emulator.error(emulator, draws) / moment_scales(error))
        confirmed = state.passed and (bool(state.due) or not self._wants_contest(sampled, error))
        if confirmed:
            assert state.moments is not None and state.error is not None
            (mean, sd), noise = state.moments, 2.5 / math.sqrt(len(draws))
            move = torch.cat([(draws.mean(0) - mean) / sd, (draws.std(0) / sd).log()])
            confirmed = agrees(move, (state.error.square() + noise**2).sqrt(), self._tolerance)
            covered = self._supply.covered(state.proposal, sampled.posterior, rows.free[rows.near], draws)
            confirmed &= float(covered.double().mean()) > _CONFIRMED_SHARE
        return Round(state.leader, rows, sampled, error, confirmed)

    def _judge(self, now: Round) -> State:
        """The next round's state, from the batch that `now` has not seen."""
        state, sampled = self.state, now.sampled
        free, summaries = self.store.free[state.fitted :], self.store.summaries[state.fitted :]
        onward = dataclasses.replace(
            state,
            posterior=sampled.posterior,
            proposal=sampled.proposal,
            fitted=len(self.store),
            rounds=state.rounds + 1,
            free_rounds=0 if len(free) else state.free_rounds + 1,
            passed=False,
        )
        judge = partial(
            self._check, free=free, summaries=summaries, draws=sampled.draws, tick=self.run.budget.require
        )
        found = judge(sampled.emulator) if len(free) else None
        if state.leader == TRAVELLER:
            lost = found is not None and found.scores.mean() < 0
            settled = sampled.arrived or lost or self._batches.plenty(2 * now.rows.useful)
            return dataclasses.replace(onward, leader=self._field.contenders[0]) if settled else onward
        if found is None:
            return onward
        error = sampled.emulator.error(sampled.draws) if now.error is None else now.error
        leader, due = state.leader, state.due
        if self._wants_contest(sampled, error) or not found.passes(error, self._tolerance):
            rows = self._rows(state.fitted, sampled.proposal)
            leader, found, due = self._field.hold(leader, found, due, rows, judge)
        agreed = found.passes(error, self._tolerance)
        return dataclasses.replace(
            onward,
            leader=leader,
            due=due,
            # The last scraps of a budget are too few to confirm anything.
            passed=agreed
            and now.error is not None
            and (state.passed or len(free) >= sampled.emulator.size / 5),
            rejections=state.rejections + (not agreed),
            score=float(found.scores.mean()),
            moments=(sampled.draws.mean(0), sampled.draws.std(0)),
            error=error,
        )

    def _wants_contest(self, sampled: Sampled, error: Tensor) -> bool:
        """With many summaries, or many rows and no end, a Gaussian may miss what no residual shows."""
        state, emulator = self.state, sampled.emulator
        many = self._batches.summary_count >= LONG and not state.due and (state.score or math.inf) < BEATABLE
        endless = self._batches.plenty(emulator.size) and self._excess(error) > 2
        suspect = not emulator.local or sampled.doubtful or state.rejections > 0
        return len(self._field.contenders) > 1 and (many or endless or suspect)

    def _excess(self, error: Tensor | None) -> float:
        """How many times its rows the tolerance asks for."""
        return (
            math.inf
            if error is None
            else (float((error * moment_scales(error)).max()) / self._tolerance) ** 2
        )

    def _batch_size(self, now: Round) -> int:
        sampled, state = now.sampled, self.state
        near = int(sampled.proposal.covers(self.store.free).sum())
        if now.error is not None:
            needed = (
                self._excess(now.error)
                * sampled.emulator.size
                * len(self.store.free[now.rows.near])
                / now.rows.useful
            )
            return self._batches.for_precision(
                near, needed, sampled.emulator.local, now.confirmed, state.rejections
            )
        # Rows that are already stored can carry the posterior on for nothing.
        spent = self._supply.available(sampled.proposal) < batches.SMALLEST or self._supply.rationed
        if state.free_rounds < _MOST_FREE_ROUNDS and near >= (
            2 * self._batches.fewest if spent else 4 * self._batches.first
        ):
            return 0
        return self._batches.on_the_way(len(self.store))

    def _available(self, now: Round) -> float:
        room = self._batches.room(len(self.store), now.sampled.emulator.local)
        return min(self._supply.available(now.sampled.proposal), room)

    def _limit(self, now: Round) -> str | None:
        if self._supply.available(now.sampled.proposal) < batches.SMALLEST:
            return self._supply.exhausted
        if self._available(now) < batches.SMALLEST:
            return "The limit of useful simulations was reached"
        if (
            self._batches.plenty(now.sampled.emulator.size)
            and self._excess(now.error) > 3
            and self.mismatch(now)
        ):
            return ""
        return None

    def mismatch(self, now: Round) -> str | None:
        source = self._problem.source
        if now.error is None:
            return None
        if columns := now.sampled.emulator.misfit(now.sampled.draws):
            return (
                f"The model cannot reproduce the distribution of {listing(source.labels, columns)} over the "
                "trials. The posterior may mislead; revise the model, or allow for stray trials in it."
            )
        predictive = now.sampled.emulator.sample(now.sampled.draws)
        return mismatch_warning(predictive, source.observed, source.resolution, source.labels)

    def _simulate(self, proposal: Mixture, size: int, available: float) -> None:
        if size:
            size = self._supply.hurried(size, self._batches.first)
            least = max(self._batches.first, int(proposal.covers(self.store.free).sum()) // 4)
            self.store.add(*self._supply.batch(proposal, batches.within(size, available), least))
            self.run.checkpoint.save()

    def _rows(self, count: int, proposal: Mixture) -> Rows:
        source, free = self._problem.source, self.store.free[:count]
        return Rows(
            free,
            self.store.summaries[:count],
            proposal.covers(free),
            proposal.covers,
            proposal.region(),
            source.observed,
            source.resolution,
            source.to_natural,
            source.data_shape,
            derive_seed(derive_seed(self.run.seed, 0), self.state.rounds),
            self.run.budget.require,
        )

    def state_dict(self) -> dict[str, Any]:
        return self.state.encode()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = State.decode(state)
