"""Variational Bayes with intractable likelihood (Tran, Nott and Kohn, 2017)."""

import dataclasses
import math
from dataclasses import dataclass

from torchvbsl.arguments import check_choice, check_count, check_positive
from torchvbsl.likelihoods.abc_kernel import ABCKernel
from torchvbsl.likelihoods.adaptive_size import AdaptiveSize
from torchvbsl.likelihoods.base import Likelihood, LikelihoodSettings, Source
from torchvbsl.likelihoods.estimated import AdaptiveRepeats, Estimated
from torchvbsl.likelihoods.ghurye_olkin import GhuryeOlkin
from torchvbsl.likelihoods.pseudo_marginal import PseudoMarginalSettings
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import OwnLikelihood, Parts
from torchvbsl.variational.method import Estimate
from torchvbsl.variational.stage import Stage
from torchvbsl.variational.vbsl import VBSL

_MOST_SUMMARIES_FOR_A_KERNEL = 4
_COSTLY_ITERATIONS = 40


@dataclass
class VBIL(VBSL):
    """VBSL's loop around the log of an unbiased likelihood estimate, whose variance is held constant.

    `simulations_per_draw` is the size of each draw's pilot, and the fewest that an estimate uses.
    """

    target_variance: float | None = 0.25
    """Of each log-likelihood estimate. None keeps `simulations_per_draw` fixed."""
    max_simulations_per_draw: int | None = None
    """None: from the likelihood and the number of summaries."""
    sizing: str = "forecast"
    """`forecast`: from one small pilot. `sequential`: the paper's growing pilot, for `abc_kernel`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("target_variance", self.target_variance)
        check_count("max_simulations_per_draw", self.max_simulations_per_draw)
        check_choice("sizing", self.sizing, ("forecast", "sequential"))

    def complete(self, parts: Parts) -> Parts:
        """The default likelihood waits for the number of summaries."""
        chosen = parts.likelihood
        if not (chosen is None or isinstance(chosen, PseudoMarginalSettings | Estimated | OwnLikelihood)):
            raise ValueError(
                f"VBIL needs an unbiased estimate of the likelihood, and {parts.names()['likelihood']} is "
                "none. Use likelihood='abc_kernel', 'ghurye_olkin' or Estimated(f), or else method='vbsl'."
            )
        if self.sizing == "sequential":
            if not (chosen is None or isinstance(chosen, ABCKernel)):
                raise ValueError("sizing='sequential' works with likelihood='abc_kernel' alone.")
            chosen = chosen or ABCKernel()
        completed = super().complete(dataclasses.replace(parts, likelihood=None))
        return dataclasses.replace(completed, likelihood=chosen)

    def start(self, problem: Problem, parts: Parts, run: Run) -> Stage:
        few = problem.summary_count <= _MOST_SUMMARIES_FOR_A_KERNEL
        parts = parts.with_defaults(likelihood=ABCKernel() if few else GhuryeOlkin())
        name = parts.names()["likelihood"]
        if self.target_variance is not None and not isinstance(parts.likelihood, OwnLikelihood):
            parts = dataclasses.replace(parts, likelihood=_Adapted(parts.likelihood, self))
        stage = self.stage("vbil", problem, parts, run)
        stage.details["likelihood"] = name
        return stage

    def finish(self, stage: Stage, estimate: Estimate) -> Estimate:
        estimate.converged &= not getattr(stage.likelihood, "biased", False)
        return estimate


@dataclass
class _Adapted(LikelihoodSettings):
    inner: PseudoMarginalSettings | Estimated
    method: VBIL

    def fewest_simulations(self, dim: int) -> int:
        return self.inner.fewest_simulations(dim)

    def default_simulations(self, dim: int) -> int:
        return self.inner.default_simulations(dim)

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        method, target = self.method, self.method.target_variance or math.inf
        most = method.max_simulations_per_draw or self.inner.most_simulations(len(source.observed))
        # From the whole budget and not from what is left, so that a resumed run plans alike.
        allowance = (source.run.budget.max_simulations or math.inf) / (
            method.iterations or _COSTLY_ITERATIONS
        )
        if isinstance(self.inner, Estimated):
            return AdaptiveRepeats(self.inner.build(source, simulations_per_draw), target, most, allowance)
        inner = self.inner.build(source, simulations_per_draw)
        return AdaptiveSize(inner, target, most, allowance, method.sizing == "sequential")
