"""The settings of variational Bayes with synthetic likelihood. The algorithm is in `algorithm_1.py`."""

import math
from dataclasses import dataclass

from torchvbsl.arguments import check_count, check_positive
from torchvbsl.gradients import Stratified
from torchvbsl.likelihoods import Likelihood
from torchvbsl.likelihoods.pooled import Pooled, Unlearnt
from torchvbsl.method import Estimate, Method
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.choices import AdaptiveNaturalSettings
from torchvbsl.variational.mixture import MixtureStopping
from torchvbsl.variational.optimization import Optimization
from torchvbsl.variational.sizes import Sizes
from torchvbsl.variational.stopping import AveragedSteps, StoppingRule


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

    def when_pooled(self) -> tuple[float, int | None]:
        return self.tolerance, self.iterations

    def run(self, problem: Problem, parts: Parts, run: Run) -> Estimate | Pooled:
        return self.complete_fit(problem, parts, self.start(problem, parts, run))

    def complete_fit(self, problem: Problem, parts: Parts, optimization: Optimization) -> Estimate | Pooled:
        """Runs what `start` built, unless its likelihood is the pooled one."""
        if isinstance(optimization.likelihood, Unlearnt):
            return optimization.likelihood.settings
        return self.finish(problem, parts, optimization, optimization.fit())

    def start(self, problem: Problem, parts: Parts, run: Run, name: str = "vbsl") -> Optimization:
        """Builds the parts. The checkpoint holds their state under `name`."""
        gradient, q = parts.build_gradient(), parts.build_family(problem.start)
        mixture = q.as_mixture()
        # Most of a mixture's starts are dropped on the way.
        strata = 1 if mixture is None else math.ceil(len(mixture.gaussians) / 2)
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
        stopping: StoppingRule = AveragedSteps(self.tolerance, self.average, gradient.overlap)
        if mixture is not None:
            gradient = Stratified(gradient, len(mixture.gaussians))
            stopping = MixtureStopping(mixture, gradient, self.tolerance, self.average, problem.prior)
        return Optimization(
            name,
            problem,
            parts,
            run,
            q=q,
            likelihood=self.likelihood(problem, parts, sizes.simulations_per_draw),
            gradient=gradient,
            stopping=stopping,
            draws=sizes.draws,
            iterations=self.iterations,
        )

    def likelihood(self, problem: Problem, parts: Parts, size: int) -> Likelihood:
        """Step 2(a), with `size` simulations a draw."""
        return parts.likelihood.build(problem.source, size)

    def finish(
        self, problem: Problem, parts: Parts, optimization: Optimization, result: Estimate
    ) -> Estimate:
        """The optimization's `result`, with what the method has to add."""
        return result


@dataclass
class VBSLPaper(VBSL):
    """The algorithm as printed. It needs a `start` near the posterior, and is there to be compared with."""

    average: bool = False

    def complete(self, parts: Parts) -> Parts:
        printed = AdaptiveNaturalSettings(rule="printed")
        return super().complete(parts.with_defaults(gradient="score_function_as_printed", optimizer=printed))
