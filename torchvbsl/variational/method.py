"""The seam between `fit` and a method of inference."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchvbsl.posterior.approximations import Approximation
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts


@dataclass
class Estimate:
    approximation: Approximation
    converged: bool
    unfinished: str | None = None
    """Why the method stopped early, as the start of a sentence."""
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
    evidence: dict[str, Any] | None = None
    """As in `Posterior`."""

    @property
    def settled(self) -> bool:
        """Whether it is near enough to the posterior that a poor fit says something about the model."""
        return self.converged or self.mc_error is not None


@dataclass
class Method(ABC):
    """A method's settings. Its fields are the keys under `method` on the command line."""

    @abstractmethod
    def complete(self, parts: Parts) -> Parts:
        """Fill in the default parts, and refuse those that make no sense, before anything is simulated."""

    def takes_trials(self, parts: Parts) -> bool:
        return False

    def takes_whole_numbers(self, parts: Parts) -> bool:
        """A smooth fit by the lower bound, or by regression, gives them the wrong chances."""
        return False

    def most_screened(self, parts: Parts) -> float:
        """With more summaries than this, the pilot need not look for those that are mixes of others."""
        return math.inf

    @abstractmethod
    def run(self, problem: Problem, parts: Parts, run: Run) -> Estimate:
        """Returns the best estimate so far when the budget ends or the user interrupts."""
