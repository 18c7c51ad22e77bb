"""A stage whose gradient, likelihood and stopping rule work component by component."""

from typing import cast

from torchvbsl.families import GaussianMixture
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.gradients import GradientEstimator, Stratified
from torchvbsl.likelihoods import Likelihood
from torchvbsl.posterior.approximations import Density
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.method import Estimate
from torchvbsl.variational.mixture.review import MixtureReview
from torchvbsl.variational.mixture.roster import Roster
from torchvbsl.variational.stage import Stage


class MixtureStage(Stage):
    """`draws` counts those of one component."""

    q: GaussianMixture
    stopping: MixtureReview

    def __init__(
        self,
        name: str,
        problem: Problem,
        parts: Parts,
        run: Run,
        *,
        q: GaussianMixture,
        likelihood: Likelihood,
        gradient: GradientEstimator,
        tolerance: float,
        average: bool,
        draws: int,
        iterations: int | None = None,
    ) -> None:
        stratified = Stratified(gradient, len(q.gaussians))
        roster = Roster(q, stratified, average)
        super().__init__(
            name,
            problem,
            parts,
            run,
            q=q,
            likelihood=likelihood,
            gradient=stratified,
            stopping=MixtureReview(roster, tolerance, problem.prior),
            draws=draws,
            iterations=iterations,
        )

    def estimate(self, unfinished: str | None) -> Estimate:
        estimate = super().estimate(unfinished)
        mixture = cast(MixtureNormal, cast(Density, estimate.approximation).distribution)
        estimate.details["components"] = len(mixture.mixture_distribution.probs)
        if self.stopping.lost:
            estimate.concerns.append(
                f"{self.stopping.lost} of the mixture's {len(self.q.gaussians)} starts never came to rest "
                "and were dropped, so a mode may be missing."
            )
        return estimate
