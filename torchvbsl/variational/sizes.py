"""Chooses the number of draws in an iteration, and the number of simulations at each draw."""

import math

from torchvbsl.gradients import GradientEstimator
from torchvbsl.likelihoods import LikelihoodSettings
from torchvbsl.storage.stateful import Stateful

_PLANNED_ITERATIONS = 60


class Sizes(Stateful):
    """The paper's S and N. A size that the user left unset shrinks until the budget covers a typical fit."""

    saved = ("draws", "simulations_per_draw")

    def __init__(
        self,
        draws: int | None,
        simulations_per_draw: int | None,
        *,
        likelihood: LikelihoodSettings,
        gradient: GradientEstimator,
        dim: int,
        summary_count: int,
        budget: float,
        iterations: int | None = None,
    ) -> None:
        if simulations_per_draw is not None:
            likelihood.check_simulations(simulations_per_draw, summary_count)
        fewest_draws = gradient.fewest_draws(dim)
        if draws is not None and draws < fewest_draws:
            raise ValueError(f"draws={draws} is too few. The smallest setting that works is {fewest_draws}.")
        self.draws = draws or gradient.default_draws(dim)
        self.simulations_per_draw = simulations_per_draw or likelihood.default_simulations(summary_count)
        affordable = budget / (iterations or _PLANNED_ITERATIONS)
        if self.draws * self.simulations_per_draw <= affordable:
            return
        if simulations_per_draw is None:
            share = affordable / (self.draws * self.simulations_per_draw)
            shrunk = int(self.simulations_per_draw * (share if draws else math.sqrt(share)))
            # Near the smallest N that works, the estimates are too noisy to be worth their cost.
            modest = min(self.simulations_per_draw, 2 * likelihood.fewest_simulations(summary_count) + 4)
            self.simulations_per_draw = max(shrunk, modest)
        if draws is None:
            self.draws = max(int(affordable / self.simulations_per_draw), fewest_draws, min(self.draws, 8))
