"""The interface between `fit` and a method of inference: `Method`, and the `Estimate` that it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchvbsl.likelihoods import Pooled
from torchvbsl.posterior.approximations import Approximation
from torchvbsl.posterior.kept_likelihood import KeptLikelihood
from torchvbsl.problem.problem import Problem
from torchvbsl.run.grades import lowest, with_errors_of_sds
from torchvbsl.run.run import Run


@dataclass(frozen=True)
class Estimate:
    """A method's result, which `fit` checks, grades and turns into a `Posterior`."""

    approximation: Approximation
    converged: bool
    unfinished: str | None = None
    """Why the method stopped early, as the start of a sentence."""
    remedy: str | None = None
    """Advice for an unfinished fit that a larger budget would not help."""
    mc_error: Tensor | None = None
    """The error of each mean, in posterior sds."""
    predictive: Tensor | None = None
    """`[n, d]` summaries simulated under the posterior, if the method has them."""
    residuals: Tensor | None = None
    """`[n, d]` simulated summaries, each standardised by the mean and sd at its own θ."""
    observed_residual: Tensor | None = None
    """`[d]`: the observed summaries, standardised likewise."""
    concerns: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    proposal: Approximation | None = None
    """Where the method would simulate next, if not at the posterior's own draws."""
    evidence: dict[str, Any] | Callable[[], dict[str, Any] | None] | None = None
    """The log evidence, as in `Posterior`, or a function that computes it on demand."""
    mc_error_sd: Tensor | None = None
    """The relative error of each sd. None: as for independent normal draws with that `mc_error`."""
    ceiling: str = "converged"
    """The best grade that the method's checks allow, however small the errors."""
    obstacle: str | None = None
    """A sentence on what keeps the fit from converging, if that is not the size of its errors."""
    simulations_needed: int | None = None
    kept_rows: dict[str, Any] | None = None
    likelihood: KeptLikelihood | None = None
    """This field and the two before it pass unchanged to the `Posterior`, which describes them."""

    @property
    def error(self) -> Tensor | None:
        """`[2p]` on the CPU: the errors of the means, then those of the log sds."""
        if self.mc_error is None:
            return None
        if self.mc_error_sd is None:
            return with_errors_of_sds(self.mc_error).cpu()
        return torch.cat([self.mc_error, self.mc_error_sd]).cpu()

    def with_error(self, error: Tensor | None) -> "Estimate":
        """A copy of the estimate with this `[2p]` error, laid out as in `error`."""
        of_means, of_sds = (None, None) if error is None else error.chunk(2)
        return replace(self, mc_error=of_means, mc_error_sd=of_sds)

    def doubted(self, sentence: str | None, ceiling: str = "none") -> "Estimate":
        """Adds a concern, unless it is None. The copy is unconverged, and graded `ceiling` at best."""
        if sentence is None:
            return self
        concerns, ceiling = [*self.concerns, sentence], lowest(self.ceiling, ceiling)
        return replace(self, converged=False, concerns=concerns, ceiling=ceiling, simulations_needed=None)

    @property
    def settled(self) -> bool:
        """Whether the estimate is near enough to the posterior for a poor fit to be the model's fault."""
        return self.converged or self.mc_error is not None


@dataclass
class Method(ABC):
    """A method's settings. Its fields are the keys under `method` on the command line.

    `parts` are the user's choices of likelihood, gradient, family and optimizer, as `assembly.Parts`.
    """

    @abstractmethod
    def complete(self, parts: Any) -> Any:
        """Fills in the default parts, and refuses any that make no sense, before anything is simulated."""

    @property
    def is_strict(self) -> bool:
        """Whether the tolerance is the default or smaller, so that converging earns the best grade."""
        return getattr(self, "tolerance", 0) <= getattr(type(self), "tolerance", math.inf)

    def takes_trials(self, parts: Any) -> bool:
        """Whether the method can learn the likelihood of one row, as trials and groups need."""
        return False

    def takes_whole_numbers(self, parts: Any) -> bool:
        """Whether the method gets discrete parameters right. A smooth fit distorts their probabilities."""
        return False

    def most_screened(self, parts: Any) -> float:
        """The most summaries among which the pilot looks for linear combinations of the others."""
        return math.inf

    def when_pooled(self) -> tuple[float, int | None]:
        """The tolerance, and any fixed number of iterations, for a fit on the pooled likelihood."""
        raise ValueError("The pooled likelihood needs a variational method.")

    @abstractmethod
    def run(self, problem: Problem, parts: Any, run: Run) -> Estimate | Pooled:
        """Returns the best estimate so far when the budget ends or the user interrupts.

        If the user's factory turns out to build the pooled likelihood, the method may return that
        likelihood's settings instead, and `fit` then runs the default method with them.
        """
