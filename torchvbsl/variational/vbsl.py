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
    """The paper's S, for each component of a mixture. None chooses it from the dimension and the budget."""
    simulations_per_draw: int | None = None
    """The paper's N. None chooses it from the number of summaries and the budget."""
    tolerance: float = 0.05
    """The Monte Carlo error of each mean, in posterior sds, at which the fit stops."""
    iterations: int | None = None
    """An exact number of iterations to run, in place of the stopping rule."""
    average: bool = True
    """Whether to average the last iterations' estimates of the optimum. False reports the last iterate."""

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
        """Runs the optimization that `start` built. For a pooled likelihood, returns its settings instead."""
        if isinstance(optimization.likelihood, Unlearnt):
            return optimization.likelihood.settings
        return self.finish(problem, parts, optimization, optimization.fit())

    def start(self, problem: Problem, parts: Parts, run: Run, name: str = "vbsl") -> Optimization:
        """Builds the parts and their optimization, whose state the checkpoint holds under `name`."""
        gradient, q = parts.build_gradient(), parts.build_family(problem.start)
        mixture = q.as_mixture()
        # Most of a mixture's components are dropped during the fit, so the budget plans for half of them.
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
        """The likelihood estimator of step 2(a), with `size` simulations a draw."""
        return parts.likelihood.build(problem.source, size)

    def finish(
        self, problem: Problem, parts: Parts, optimization: Optimization, result: Estimate
    ) -> Estimate:
        """Returns the optimization's `result`. A subclass may add to it here."""
        return result


@dataclass
class VBSLPaper(VBSL):
    """The algorithm as printed in the paper, kept for comparison. It needs a `start` near the posterior."""

    average: bool = False

    def complete(self, parts: Parts) -> Parts:
        printed = AdaptiveNaturalSettings(rule="printed")
        return super().complete(parts.with_defaults(gradient="score_function_as_printed", optimizer=printed))
