"""The problem that a method is given: the prior, the starting distribution and the source of simulations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.likelihoods.base import Source
from torchvbsl.priors.hierarchy import Hierarchy
from torchvbsl.priors.prior import Prior
from torchvbsl.priors.start import Start
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job


class NoSimulator:
    """The `Source` for a likelihood that the user estimates.

    It offers the run and the parameter map alone.
    """

    def __init__(self, prior: Prior, run: Run, calls_of: Callable[[Job], Calls]) -> None:
        self.run, self._calls_of, self.reuse, self.trials = run, calls_of, None, None
        self.observed = self.resolution = prior.scale_tril.new_zeros(0)
        self.noise = None
        self.labels: list[str] = []
        self.failures = 0
        self.data_shape: tuple[int, ...] | None = None
        self.places: Tensor | None = None
        self.pilot: tuple[Tensor, Tensor] | None = None
        self._map = prior.map

    def calls_of(self, job: Job) -> Calls:
        return self._calls_of(job)

    def to_user(self, free: Tensor) -> Tensor:
        return self._map.to_user(free)

    def to_parameters(self, free: Tensor) -> Tensor:
        return self._map.to_parameters(free)

    to_natural = to_parameters  # The name that users' likelihoods know.

    def summarize_stored(self, data: Tensor, theta: Tensor) -> Tensor:
        raise ValueError("This likelihood has no simulations to store.")

    def unfinished_batch(self) -> None:
        return None

    def simulate(self, free: Tensor) -> Tensor:
        raise ValueError("This likelihood needs a simulator and observed data.")


@dataclass(frozen=True)
class Problem:
    """The input of an inference method, after it has been checked."""

    prior: Prior
    start: Start
    source: Source
    hierarchy: Hierarchy | None = None
    """The prior of all groups, in a fit of groups. `prior` is then that of a model with one group."""

    def prior_draws(self, count: int) -> Tensor:
        """`[count, p]` draws from the prior, in the user's units and the same on every call."""
        if self.hierarchy is not None:
            return self.hierarchy.prior_draws(count)
        return self.prior.map.to_user(self.prior.sample(count, 0))

    @property
    def starts_at_prior(self) -> bool:
        return not self.start.loc.any() and torch.equal(self.start.scale_tril, self.prior.scale_tril)

    @property
    def summary_count(self) -> int:
        return len(self.source.observed)
