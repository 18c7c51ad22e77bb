"""Rejection ABC with the Epanechnikov kernel and local-linear adjustment (Beaumont and others, 2002)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchvbsl.arguments import check_count
from torchvbsl.baselines.adjustment import adjust, adjustment_holds, effective_count
from torchvbsl.baselines.chains import systematic_sample
from torchvbsl.baselines.figures import moment_figures
from torchvbsl.baselines.nearest import Accepted, Nearest
from torchvbsl.baselines.refusals import ChosenParts, refuse_parts
from torchvbsl.baselines.student import Student
from torchvbsl.method import Estimate, Method
from torchvbsl.posterior.approximations import Draws, within_prior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import about, verdict_figures, with_errors_of_sds
from torchvbsl.run.run import INTERRUPTED, Run
from torchvbsl.storage.stateful import Stateful

_DEFAULT_SIMULATIONS = 1_000_000
_NUMBERS_A_BATCH = 2**20
_FIRST_BATCH = 256
_PREDICTIVE_ROWS = 1000
_RESAMPLED = 20_000
_LARGEST_ERROR = 0.08
"""The largest Monte Carlo error of a mean, in posterior sds, at which a result counts as converged."""
_PROPOSAL_WIDTH = 2.0


@dataclass
class ABC(Method):
    """Keeps the simulations nearest to the observation, and regresses out the distance that remains."""

    simulations: int | None = None
    """The number of simulations in all rounds together. None: the budget, or a million without one."""
    accepted: int | None = None
    """How many simulations are kept. None: one in twenty, and at most 3,000."""
    rounds: int = 5
    """The most rounds. Each early round narrows where the next one simulates. 1 is plain rejection."""

    def __post_init__(self) -> None:
        check_count("simulations", self.simulations, 8)
        check_count("accepted", self.accepted, 4)
        check_count("rounds", self.rounds)
        if self.simulations and self.accepted and self.accepted > self.simulations:
            raise ValueError(f"accepted={self.accepted} is more than simulations={self.simulations}.")

    def complete(self, parts: ChosenParts) -> ChosenParts:
        refuse_parts(parts, "abc")
        return parts

    def run(self, problem: Problem, parts: ChosenParts, run: Run) -> Estimate:
        rejection = Rejection(self, problem, run)
        try:
            return rejection.estimate(rejection.complete())
        except BudgetExhausted as limit:
            return rejection.estimate(str(limit))
        except KeyboardInterrupt:
            return rejection.estimate(INTERRUPTED)


class Rejection(Stateful):
    """Simulates from the prior, or else from a proposal, with importance weights that restore the prior."""

    saved = ("nearest", "proposal", "rounds_left", "round", "simulated", "predictive")

    def __init__(self, settings: ABC, problem: Problem, run: Run) -> None:
        self.prior, self.source, self.run = problem.prior, problem.source, run
        # The capacity is a placeholder: a checkpoint replaces it, or else the budget sets it below.
        self.nearest = Nearest(0, self.prior.dim, self.source.observed)
        loc, scale_tril = problem.start
        self.proposal = None if problem.starts_at_prior else (loc, _PROPOSAL_WIDTH * scale_tril)
        self.rounds_left, self.round, self.simulated = settings.rounds - 1, 1, 0
        self.predictive: Tensor | None = None
        run.checkpoint.track("abc", self)

        budget, self._wanted = run.budget.max_simulations, settings.simulations
        self._checks = min(_PREDICTIVE_ROWS, (budget or _DEFAULT_SIMULATIONS) // 50)
        reserved = self._checks if self.predictive is None else 0
        affordable = self.simulated + run.budget.remaining - reserved
        self.total = int(min(affordable, self._wanted or budget or _DEFAULT_SIMULATIONS))
        self._early_round = self.total // (2 * settings.rounds)
        self._fewest = 10 * (problem.summary_count + self.prior.dim)
        if not self.nearest.capacity:
            self.rounds_left *= self._early_round >= 4 * self._fewest
        default = min(max(3000, self._fewest), max(self.total // 20, min(self._fewest, self.total // 2), 4))
        # A run that goes on with a larger budget accepts more.
        self.nearest.grow(settings.accepted or default)

    def complete(self) -> str | None:
        """Runs the remaining simulations. Returns the reason if fewer ran than were asked for, else None."""
        while self.simulated < self.total:
            if self.rounds_left and self.nearest.seen >= self._early_round:
                self._narrow()
            self._simulate_batch()
            self.run.checkpoint.save()
        if self.predictive is None and self._checks and len(self.nearest.unconstrained):
            self.predictive = self.source.simulate(self._resampled(self._accepted(), self._checks))
            self.run.checkpoint.save()
        if self._wanted and self.simulated < self._wanted:
            return f"The budget of max_simulations={self.run.budget.max_simulations} ran out"
        return None

    def _simulate_batch(self) -> None:
        left = self._early_round - self.nearest.seen if self.rounds_left else self.total
        # Batches start small, so that a slow simulator has a result and a checkpoint early.
        largest = max(1, _NUMBERS_A_BATCH // max(len(self.source.observed), 4 * self.prior.dim))
        count = min(max(_FIRST_BATCH, self.simulated // 2), largest, left, self.total - self.simulated)
        if self.proposal is None:
            unconstrained = self.prior.sample(count, self.run.next_seed())
            log_weights = unconstrained.new_zeros(count)
        else:
            unconstrained = Student(*self.proposal).sample(count, self.run.generator())
            log_weights = self.prior.log_prob(unconstrained) - Student(*self.proposal).log_prob(unconstrained)
        self.nearest.add(unconstrained, self.source.simulate(unconstrained), log_weights)
        self.simulated += count
        figures: dict[str, float] = {"round": self.round}
        if len(self.nearest.unconstrained):
            accepted = self._accepted()
            figures |= {"tolerance": accepted.tolerance, "effective_size": effective_count(accepted.weights)}
            adjusted, error = adjust(*accepted[:3])
            figures |= moment_figures(self.prior.map, adjusted, accepted.weights)
            # The adjustment is costly to test, so it is tested only at the end.
            holds = self.simulated == self.total and adjustment_holds(*accepted[:3])
            errors, ceiling = with_errors_of_sds(error), "converged" if holds else "none"
            figures |= verdict_figures(errors, _LARGEST_ERROR, ceiling, self.total - self.simulated)
        self.run.record(figures, self._parameter_draws if len(self.nearest.unconstrained) >= 4 else None)

    def _parameter_draws(self) -> Tensor:
        """1,000 draws from the present posterior, in the user's units."""
        return self.prior.map.to_parameters(self._resampled(self._accepted(), 1000))

    def _narrow(self) -> None:
        """Begins a round with a proposal around the adjusted draws, unless that would gain little."""
        self.rounds_left -= 1
        if len(self.nearest.unconstrained) < self._fewest:
            self.rounds_left = 0
            return
        accepted = self._accepted()
        present = self._region()
        # Powers of the weights below one keep a proposal that missed the posterior from collapsing.
        weights = accepted.weights
        while effective_count(weights) < min(self._fewest, int((weights > 0).sum())) / 4:
            weights = weights.sqrt()
        loc, scale_tril = present.refitted(
            adjust(accepted.unconstrained, accepted.offsets, weights)[0], weights, 1e-6
        )
        scale_tril = _PROPOSAL_WIDTH * scale_tril
        shrinkage = float((present.scale_tril.diagonal() / scale_tril.diagonal()).log().sum())
        misplaced = self.proposal is not None and (
            shrinkage < -math.log(2) or present.distance(loc[None]) > 1
        )
        if shrinkage < math.log(2) and not misplaced:
            self.rounds_left = 0
            return
        self.proposal, self.round = (loc, scale_tril), self.round + 1
        self.nearest = Nearest(self.nearest.capacity, self.prior.dim, self.source.observed)

    def _region(self) -> Student:
        """The present round's proposal, or a Student distribution with the prior's spread if it has none."""
        scale_tril = self.prior.scale_tril
        return Student(*(self.proposal or (scale_tril.new_zeros(len(scale_tril)), scale_tril)))

    def _accepted(self) -> Accepted:
        """The accepted draws. Until the last simulation, only about the nearest tenth of a round count."""
        share = max(self._fewest, self.nearest.seen // 10)
        return self.nearest.accepted(share if self.simulated < self.total else self.nearest.capacity)

    def _resampled(self, accepted: Accepted, count: int) -> Tensor:
        """`count` adjusted draws of equal weight, in unconstrained coordinates."""
        generator = torch.Generator().manual_seed(0)  # Using one of the run's seeds would upset a resume.
        unconstrained = adjust(*accepted[:3])[0]
        # A draw that the adjustment moves outside the prior's support keeps its unadjusted value.
        unconstrained = unconstrained.where(self.prior.allows(unconstrained)[:, None], accepted.unconstrained)
        return unconstrained[systematic_sample(accepted.weights, count, generator)]

    def estimate(self, unfinished: str | None) -> Estimate:
        mapping = self.prior.map
        if len(self.nearest.unconstrained) < 4:
            loc, scale_tril = self._region()
            rough = within_prior(MultivariateNormal(loc, scale_tril=scale_tril), self.prior)
            return Estimate(rough, False, unfinished or "The simulations ran out, with too few valid ones,")
        accepted = self._accepted()
        error, holds = adjust(*accepted[:3])[1], adjustment_holds(*accepted[:3])
        concerns = []
        if holds is None:
            concerns.append(
                f"{len(accepted.weights)} accepted draws are too few to test the ABC tolerance with "
                f"{len(self.source.observed)} summaries. Use fewer summaries, or a synthetic likelihood."
            )
        elif not holds:
            concerns.append(
                "The ABC tolerance is too wide for a linear adjustment, so the posterior is biased or too "
                "wide. Allow more simulations, accept fewer, or use a synthetic likelihood."
            )
        if unfinished is None and (concerns or error.max() > _LARGEST_ERROR):
            unfinished = f"The {self.simulated} simulations ran out"
        details = {
            "abc_tolerance": accepted.tolerance,
            "accepted": len(accepted.unconstrained),
            "effective_size": effective_count(accepted.weights),
            "rounds": self.round,
        }
        needed = self.simulated * (float(error.max() / _LARGEST_ERROR) ** 2 - 1)
        draws = Draws(mapping.to_user(self._resampled(accepted, _RESAMPLED))[None], mapping.names)
        return Estimate(
            draws,
            converged=unfinished is None,
            unfinished=unfinished,
            remedy="Raise the method's `simulations`." if self.simulated == self._wanted else None,
            ceiling="none" if concerns else "converged",
            simulations_needed=None if concerns or needed <= 0 else about(needed),
            mc_error=error,
            predictive=self.predictive,
            concerns=concerns,
            details=details,
        )
