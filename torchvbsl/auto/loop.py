"""The default method's loop, whose rounds move the simulations towards the posterior.

          ┌──────────────────────── proposal ◀──────────────────┐
          ▼                                                     │
    simulator ──▶ store ──▶ emulator ──▶ SMC ──▶ posterior ──▶ check on the next batch

Round r fits an emulator `p̂_r` to the stored rows `(θ, s)`, and samples by tempered sequential Monte Carlo
(Del Moral, Doucet and Jasra 2006) from

    π_r(θ) ∝ p(θ) p̂_r(s_obs | θ).

The next batch is `θ_i ~ g_r`, `s_i ~ p(s | θ_i)`, where the proposal `g_r` is a Gaussian mixture that is
wider than `π_r`. The emulator is a density given θ, so its fit needs no correction for the proposals
(Papamakarios, Sterratt and Murray 2019). Each batch tests the emulator before any is fitted to it.

Algorithm 1 of Ong, Nott, Tran, Sisson and Drovandi (2018) simulates N times at each of S draws, and discards
the simulations after one gradient step. This loop simulates once at each θ, keeps every row, and takes no
gradient step. Nor does the default run that algorithm afterwards: `family.py` fits a Gaussian mixture to the
particles by EM, and refines it by a few natural-gradient steps on `KL(π || q)`.

A round is a function of the store and the `State`, which holds the weights from which the emulators resume
training. So a resumed fit ends where an unbroken one does.
"""

import dataclasses
from typing import Any

import torch

from torchvbsl.auto.batch_source import Schedule
from torchvbsl.auto.design import Design
from torchvbsl.auto.figures import figures_of
from torchvbsl.auto.search import Search
from torchvbsl.auto.selection import Candidates
from torchvbsl.auto.state import Round, State
from torchvbsl.auto.validation import Validation
from torchvbsl.emulators import Rows
from torchvbsl.particles.mixtures import single
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import verdict_figures
from torchvbsl.run.run import Run

_ROUNDS_SPARED, _MOST_TIME_SPARED = 2.0, 1 / 3
"""The time kept back from `max_time` for a last fit: in rounds of work, and at most as a share of it."""


class Loop:
    """The rounds of one fit, which `run_rounds` drives by calling `iterate`."""

    q = optimizer = None  # A round takes no gradient step.

    def __init__(
        self,
        problem: Problem,
        run: Run,
        candidates: Candidates,
        tolerance: float,
        widening: float,
        schedule: Schedule,
    ) -> None:
        self._prior, self.run, self._candidates, self._widening = problem.prior, run, candidates, widening
        self._start = single(*problem.start)
        self.design = Design(problem, run, candidates.first_for_batches, tolerance, schedule)
        self._validation = Validation(problem, self.design, candidates, tolerance)
        self._tolerance = tolerance
        self.state = State(candidates.first, self._start, self._start.widened(widening))
        self.latest: Round | None = None
        self.figures: dict[str, float] = {}
        self.converged = self.finished = False
        self.limit: str | None = None
        """The limit that ended the loop, as the start of a sentence."""
        self.simulations_needed: int | None = None
        run.checkpoint.track("auto.state", self)

    @torch.no_grad()
    def iterate(self, *_: Any) -> bool:
        """Runs one round, and returns whether it was the last."""
        design, prior, run = self.design, self._prior, self.run

        # 1. Fit the selected emulator to the store.
        rows, state, started = self._enough_rows(), self.state, run.budget.elapsed
        run.enter("training")
        emulator = self._candidates.fit(state.selected, rows, state)

        # 2. Carry particles to every mode of its posterior, and measure their error.
        run.enter("searching")
        sampled = Search.of(emulator, rows, prior, self._tolerance).run(
            self._start, state.posterior, self._widening
        )
        now = self.latest = self._validation.assess(state, rows, sampled)
        self.converged = now.obstacle is None and design.shortage(now) <= 1
        self.simulations_needed = 0 if self.converged else design.simulations_needed(now)
        self.figures = figures_of(sampled, now.error, state, prior) | verdict_figures(
            now.error, self._tolerance, now.ceiling, self.simulations_needed
        )

        if len(design.store) == state.fitted:  # Otherwise the checkpoint already holds this round's batch.
            run.record(self.figures, lambda: prior.map.to_parameters(sampled.draws))

            # 3. Stop if the last batch confirmed the posterior and it is precise, or if more cannot help.
            size = 0 if self.converged else design.batch_size(state, now)
            self.limit = design.limit(now) if size else None
            self.finished = self.converged or bool(size and (self.limit or design.is_futile(now)))

            # 4. Simulate a batch around the particles.
            if self.finished or not self._simulate(now, size, run.budget.elapsed - started):
                return True
        self.converged = False

        # 5. Check the emulator on that batch, which it has not seen, and select the next.
        run.enter("checking")
        self.state = self._validation.next_state(state, now)
        run.checkpoint.save()
        return False

    def _simulate(self, now: Round, size: int, seconds: float) -> bool:
        """Adds a batch, and returns whether the loop goes on.

        The batch is cut short if that is needed to leave time for a last round. This round took `seconds`.
        """
        design, budget = self.design, self.run.budget
        spared = min(_ROUNDS_SPARED * seconds, _MOST_TIME_SPARED * (budget.max_time or 0))
        try:
            with budget.sparing(spared):
                design.simulate(now.sampled.proposal, size, design.available(now), now.sampled.emulator)
        except BudgetExhausted as limit:
            if not (budget.timed_out and budget.seconds_left):
                raise
            self.limit, self.finished = str(limit), not design.wind_up(str(limit))
        return not self.finished

    def _enough_rows(self) -> Rows:
        """The rows for this round, after simulating any that the selected emulator needs for a fit."""
        design, size = self.design, 0
        while True:
            state = self.state
            rows = design.rows(state.fitted or len(design.store), state.proposal, state.rounds)
            size = design.shortfall(state, rows, self._candidates[state.selected], 2 * size)
            self.state = dataclasses.replace(state, fitted=0 if size else len(rows.unconstrained))
            if not size:
                return rows
            design.simulate(state.proposal, size, design.batch_source.available(state.proposal))

    def state_dict(self) -> dict[str, Any]:
        return self.state.encode()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restores the state. If its emulator is no longer a candidate, the first candidate takes over."""
        self.state = State.decode(state)
        if self.state.selected not in self._candidates:
            self.state = dataclasses.replace(self.state, selected=self._candidates.first, passed=False)
