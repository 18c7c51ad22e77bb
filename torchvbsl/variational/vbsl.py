"""Variational Bayes with synthetic likelihood (Ong, Nott, Tran, Sisson and Drovandi, 2018)."""

import math
from dataclasses import dataclass

from torchvbsl.arguments import check_count, check_positive
from torchvbsl.families import GaussianMixture
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.method import Estimate, Method
from torchvbsl.variational.mixture import MixtureStage
from torchvbsl.variational.sizes import Sizes
from torchvbsl.variational.stage import Stage
from torchvbsl.variational.stopping import AveragedSteps


@dataclass
class VBSL(Method):
    """The paper's algorithm: fresh simulations at every draw of every iteration."""

    draws: int | None = None
    """The paper's S, for each component of a mixture. None: from the number of parameters and the budget."""
    simulations_per_draw: int | None = None
    """The paper's N. None: from the number of summaries and the budget."""
    tolerance: float = 0.05
    """The Monte Carlo error of each mean, in posterior sds, at which the fit stops."""
    iterations: int | None = None
    """Run exactly this many, in place of the stopping rule."""
    average: bool = True
    """False reports the last iterate, noise and all."""

    def __post_init__(self) -> None:
        for name in ("draws", "simulations_per_draw", "iterations"):
            check_count(name, getattr(self, name))
        check_positive("tolerance", self.tolerance)

    def complete(self, parts: Parts) -> Parts:
        return parts.with_defaults(
            likelihood="unbiased", gradient="score_function", family="cholesky", optimizer="adaptive_natural"
        )

    def run(self, problem: Problem, parts: Parts, run: Run) -> Estimate:
        stage = self.start(problem, parts, run)
        return self.finish(stage, stage.fit())

    def start(self, problem: Problem, parts: Parts, run: Run) -> Stage:
        return self.stage("vbsl", problem, parts, run)

    def finish(self, stage: Stage, estimate: Estimate) -> Estimate:
        return estimate

    def stage(
        self,
        name: str,
        problem: Problem,
        parts: Parts,
        run: Run,
    ) -> Stage:
        gradient, q = parts.build_gradient(), parts.build_family(problem.start)
        # Most of a mixture's starts are dropped on the way.
        strata = math.ceil(len(q.gaussians) / 2) if isinstance(q, GaussianMixture) else 1
        sizes = Sizes(
            self.draws,
            self.simulations_per_draw,
            likelihood=parts.likelihood,
            gradient=gradient,
            dim=problem.prior.dim,
            summary_count=problem.summary_count,
            budget=run.budget.remaining / strata,
            iterations=self.iterations,
        )
        run.checkpoint.track(f"{name}.sizes", sizes)
        likelihood = parts.likelihood.build(problem.source, sizes.simulations_per_draw)
        if isinstance(q, GaussianMixture):
            return MixtureStage(
                name,
                problem,
                parts,
                run,
                q=q,
                likelihood=likelihood,
                gradient=gradient,
                tolerance=self.tolerance,
                average=self.average,
                draws=sizes.draws,
                iterations=self.iterations,
            )
        return Stage(
            name,
            problem,
            parts,
            run,
            q=q,
            likelihood=likelihood,
            gradient=gradient,
            stopping=AveragedSteps(self.tolerance, self.average, gradient.overlap),
            draws=sizes.draws,
            iterations=self.iterations,
        )
