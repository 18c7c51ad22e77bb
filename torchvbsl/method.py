"""The seam between `fit` and a method of inference."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchvbsl.likelihoods import Pooled
from torchvbsl.posterior.approximations import Approximation
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run


@dataclass(frozen=True)
class Estimate:
    """What a method hands back."""

    approximation: Approximation
    converged: bool
    unfinished: str | None = None
    """Why the method stopped early, as the start of a sentence."""
    remedy: str | None = None
    """For that, where a larger budget is none."""
    mc_error: Tensor | None = None
    predictive: Tensor | None = None
    """`[n, d]` summaries simulated under the posterior, if the method has them."""
    residuals: Tensor | None = None
    observed_residual: Tensor | None = None
    """Both as in `Likelihood`."""
    concerns: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    proposal: Approximation | None = None
    """Where the method would simulate next, if not at the posterior's own draws."""
    evidence: dict[str, Any] | Callable[[], dict[str, Any] | None] | None = None
    """As in `Posterior`, or a function that computes it when it is asked for."""

    def doubted(self, sentence: str | None) -> "Estimate":
        """With this concern, if there is one, and then not converged."""
        return (
            self if sentence is None else replace(self, converged=False, concerns=[*self.concerns, sentence])
        )

    @property
    def settled(self) -> bool:
        """Whether it is near enough to the posterior that a poor fit says something about the model."""
        return self.converged or self.mc_error is not None


@dataclass
class Method(ABC):
    """A method's settings. Its fields are the keys under `method` on the command line.

    `parts` are the user's choices of likelihood, gradient, family and optimizer, as `assembly.Parts`.
    """

    @abstractmethod
    def complete(self, parts: Any) -> Any:
        """Fill in the default parts, and refuse those that make no sense, before anything is simulated."""

    def takes_trials(self, parts: Any) -> bool:
        return False

    def takes_whole_numbers(self, parts: Any) -> bool:
        """Whether it gets discrete parameters right. A smooth fit gives them the wrong chances."""
        return False

    def most_screened(self, parts: Any) -> float:
        """The number of summaries beyond which the pilot need not look for mixes of others."""
        return math.inf

    def when_pooled(self) -> tuple[float, int | None]:
        """The tolerance, and any fixed number of iterations, for a fit on the pooled likelihood."""
        raise ValueError("The pooled likelihood needs a variational method.")

    @abstractmethod
    def run(self, problem: Problem, parts: Any, run: Run) -> Estimate | Pooled:
        """Returns the best estimate so far when the budget ends or the user interrupts.

        If the user's own factory turns out to build the pooled likelihood, it may return those settings.
        """
