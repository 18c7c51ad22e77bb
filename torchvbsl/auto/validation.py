"""What held-out rows say of a round: whether its posterior is confirmed, and which emulator comes next."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchvbsl.auto import obstacles
from torchvbsl.auto.batches import FEWEST_TO_CONFIRM
from torchvbsl.auto.check import HIGHEST_USEFUL_SCORE, HeldOutCheck, agrees, check, check_runs
from torchvbsl.auto.design import Design
from torchvbsl.auto.errors import in_users_units, last_move, own_error, posterior_error
from torchvbsl.auto.misspecification import misspecification_warning
from torchvbsl.auto.obstacles import Obstacle
from torchvbsl.auto.sampling import Sampled
from torchvbsl.auto.score_check import check_scores
from torchvbsl.auto.selection import BURN_IN, Candidates, Entrant
from torchvbsl.auto.state import Round, State
from torchvbsl.auto.waves import FEW_ROWS
from torchvbsl.emulators import Emulator, Rows
from torchvbsl.emulators.gaussian_process.runs import MOST_ROWS
from torchvbsl.emulators.lattice import LONG
from torchvbsl.problem.problem import Problem

_CONFIRMED_SHARE = 0.97
_FAR_MOVE = 2.5
_WORSE_THAN_A_GUESS = -0.1
"""The held-out score, in nats a row, below which an emulator is wrong. Weak data score about zero."""


class Validation:
    """Judges each round's posterior, and checks its emulator on the batch that follows."""

    def __init__(self, problem: Problem, design: Design, candidates: Candidates, tolerance: float) -> None:
        self._design, self._candidates, self._tolerance = design, candidates, tolerance
        self._source, self._of_trials = problem.source, problem.source.trials is not None

    def assess(self, state: State, rows: Rows, sampled: Sampled) -> Round:
        """The round, with its posterior's errors and any check that it fails."""
        if state.selected == BURN_IN or not sampled.arrived:
            return Round(state.selected, rows, sampled, obstacles.ON_ITS_WAY)
        draws, emulator = sampled.draws, sampled.emulator
        own, of_shape = own_error(self._candidates[state.selected], emulator, rows, draws)
        error = in_users_units(posterior_error(emulator, own, draws, state), draws, rows.natural(draws))
        obstacle = self._obstacle(state, rows, sampled, error)
        mismatch = misspecification_warning(sampled, self._source)
        return Round(state.selected, rows, sampled, obstacle, own, error, mismatch, of_shape)

    def _obstacle(self, state: State, rows: Rows, sampled: Sampled, error: Tensor) -> Obstacle | None:
        """The first check that fails. The checks that allow the lowest grade come first."""
        draws, is_chosen = sampled.draws, len(self._candidates.names) > 1
        if is_chosen and (state.score or 0) < _WORSE_THAN_A_GUESS:
            return obstacles.WORSE_THAN_A_GUESS
        is_blind = state.score is not None and state.score < -_WORSE_THAN_A_GUESS
        if is_chosen and is_blind and len(rows.near) < FEW_ROWS and not sampled.emulator.exhaustive:
            return obstacles.NOTHING_FOUND
        if not (state.retry_at or sampled.emulator.exhaustive) and self._wants_selection(
            state, sampled, error
        ):
            return obstacles.UNCONTESTED
        if not sampled.emulator.designs:  # A Gaussian process's errors already grow where rows are few.
            near = rows.unconstrained[rows.near]
            covered = self._design.batch_source.covered(state.proposal, sampled.posterior, near, draws)
            if covered.double().mean() <= _CONFIRMED_SHARE:
                return obstacles.UNCOVERED
        elif state.shift is None and rows.near_count <= rows.region.dim + 1:
            return obstacles.UNCOVERED
        if (move := last_move(state, draws)) is None or state.error is None or state.shift is None:
            return obstacles.UNCHECKED
        if sampled.emulator.designs and sampled.lacks_fit:
            return obstacles.NOT_GAUSSIAN
        if not state.passed:
            return obstacles.BARELY_CHECKED if state.agreed else obstacles.REJECTED
        noise = 2.5 / math.sqrt(len(draws))
        return (
            None
            if agrees(move, (state.error.square() + noise**2).sqrt(), self._tolerance)
            else obstacles.MOVING
        )

    def next_state(self, state: State, now: Round) -> State:
        """The next round's state, after checking and selecting on the batch that `now` has not seen."""
        design, sampled = self._design, now.sampled
        unconstrained = design.store.unconstrained[state.fitted :]
        summaries, clean = design.outputs(slice(state.fitted, None))
        final_rows = len(unconstrained) if design.is_spent(sampled.proposal) else 0
        onward = dataclasses.replace(
            state,
            posterior=sampled.posterior,
            proposal=sampled.proposal,
            fitted=len(design.store),
            rounds=state.rounds + 1,
            idle_rounds=0 if len(unconstrained) else state.idle_rounds + 1,
            passed=False,
            modules=state.modules | {state.selected: sampled.emulator.state()},
        )
        if design.has_outgrown(now) and len(self._candidates.names) > 1:
            return dataclasses.replace(onward, selected=self._candidates.names[1], rejections=0, retry_at={})
        if sampled.emulator.interpolates and clean is not None:
            found = check_runs(sampled.emulator, unconstrained, clean, now.own_error)
            if found is None or now.own_error is None:
                return onward
            if len(design.store) <= MOST_ROWS or len(self._candidates) == 1:
                return self._checked(onward, now, state.selected, found, now.own_error, True)
        if sampled.emulator.factors > 1 and len(unconstrained):
            # A product is checked on few rows. The nearer half of its wide batch is harder to tell apart.
            heights = sampled.posterior.log_prob(unconstrained)
            order = (heights < heights.median()).byte().argsort(stable=True)
            unconstrained, summaries = unconstrained[order], summaries[order]
        test = partial(
            self._check,
            unconstrained=unconstrained,
            summaries=summaries,
            draws=sampled.draws,
            poll=now.rows.poll,
        )
        emulator, error = sampled.emulator, now.own_error
        found = test(emulator) if len(unconstrained) else None
        if state.selected == BURN_IN:
            refuted = found is not None and found.scores.mean() < 0
            if not (sampled.arrived or refuted or design.batches.plenty(2 * now.rows.near_count)):
                return onward
            onward = dataclasses.replace(onward, selected=self._candidates.names[0])
            fewest = self._candidates[onward.selected].fewest_rows(
                now.rows.region.dim, len(emulator.observed)
            )
            if not final_rows or now.rows.near_count < fewest:
                return onward
            # No later batch can check the burn-in's successor, so this batch does.
            emulator = self._candidates.fit(onward.selected, now.rows, onward)
            found = test(emulator)
        if found is None:
            return onward
        name = onward.selected
        if error is None:
            error = own_error(self._candidates[name], emulator, now.rows, sampled.draws)[0]
        passes = partial(HeldOutCheck.passes, own_error=error, tolerance=self._tolerance)
        wanted = self._wants_selection(state, sampled, error) or not passes(found)
        # With more summaries than parameters, information can hide from a check of calibration.
        may_hide = (
            not (state.retry_at or emulator.exhaustive) and len(emulator.observed) > now.rows.region.dim
        )
        if (wanted or may_hide) if final_rows else (wanted and not _is_on_its_way(state, sampled, found)):
            rows = design.rows(state.fitted, sampled.proposal, state.rounds)
            onward, found = self._candidates.select(
                onward, Entrant(emulator, found), rows, test, passes, sampled.draws, final_rows
            )
        # The last scraps of a budget are too few to confirm anything.
        enough = state.passed or len(unconstrained) >= max(emulator.size / 5, FEWEST_TO_CONFIRM)
        return self._checked(onward, now, name, found, error, enough)

    def _checked(
        self, state: State, now: Round, name: str, found: HeldOutCheck, error: Tensor, enough: bool
    ) -> State:
        """The state with the check of the emulator `name`. `enough` says if its rows can confirm anything."""
        agreed, draws = found.passes(error, self._tolerance), now.sampled.draws
        return dataclasses.replace(
            state,
            passed=agreed and now.error is not None and enough,
            rejections=state.rejections + (not agreed),
            score=float(found.scores.mean()),
            moments=(draws.mean(0), draws.std(0)),
            error=error,
            shift=(found.shift, found.shift_error),
            checked=name,
            checked_rows=found.rows,
            agreed=agreed,
        )

    def _check(
        self,
        emulator: Emulator,
        unconstrained: Tensor,
        summaries: Tensor,
        draws: Tensor,
        poll: Callable[[], None],
    ) -> HeldOutCheck | None:
        """The held-out check that suits the emulator.

        A product of factors gets its shifts from `check_scores`, and its scores from `check`, as its rivals
        do.
        """
        fresh = emulator, unconstrained, summaries, draws, poll
        if emulator.factors == 1 and not self._of_trials:
            return check(*fresh)
        found = check_scores(*fresh)
        if found is None or len(self._candidates) == 1:
            return found
        rival = check(*fresh)
        return rival and found._replace(scores=rival.scores)

    def _wants_selection(self, state: State, sampled: Sampled, error: Tensor) -> bool:
        """Whether to try the other emulators, since a Gaussian one may miss what no residual shows."""
        sizes, emulator = self._design.batches, sampled.emulator
        improvable = not state.retry_at and (state.score or math.inf) < HIGHEST_USEFUL_SCORE
        # A short series has a covariance that θ moves, which a polynomial is slow to learn.
        slow = "series" in self._candidates and sizes.plenty(
            int(emulator.size * min(self._design.excess(error), 1e3))
        )
        many = (sizes.summary_count >= LONG or slow) and improvable and not emulator.exhaustive
        suspect = not (emulator.local or emulator.designs) or sampled.lacks_fit or state.rejections > 0
        return len(self._candidates.names) > 1 and (many or suspect)


def _is_on_its_way(state: State, sampled: Sampled, found: HeldOutCheck) -> bool:
    """Whether it is too early to judge the emulator, since its rows are not yet where the posterior is.

    That is so while the particles have not arrived but the emulator beats a guess, and after the posterior of
    a product of factors has made a long move.
    """
    if not sampled.arrived:
        return bool(found.scores.mean() > 0)
    if sampled.emulator.factors == 1 or state.moments is None:
        return False
    (mean, sd), (own_sd, own_mean) = state.moments, torch.std_mean(sampled.draws, 0)
    return bool((((own_mean - mean) / sd).abs() > _FAR_MOVE).any() | (own_sd * _FAR_MOVE < sd).any())
