"""The interfaces of a likelihood estimator, of its settings, and of its source of simulations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.run.calls import Calls
from torchvbsl.run.run import Run
from torchvbsl.simulation.job import Job
from torchvbsl.storage.stateful import Stateful


class Source(Protocol):
    """A likelihood's source of simulations. Parameters are unconstrained, and tensors are float64."""

    run: Run
    resolution: Tensor
    """`[d]`: the spacing of each summary that lives on a grid, else 0."""
    pilot: tuple[Tensor, Tensor] | None
    """The unconstrained θ and the summaries of the trial simulations made before the fit, if any."""
    failures: int
    """How many simulations have failed."""
    reuse: Any
    """The `StoredRows` that give the simulations of an earlier run, or None."""
    trials: Any
    """The observed `Trials`, if a row is one trial. Else None."""

    @property
    def observed(self) -> Tensor: ...

    @property
    def noise(self) -> Any:
        """The `StatedNoise`, if every row of summaries is followed by its clean output. Else None."""

    @property
    def labels(self) -> list[str]: ...

    @property
    def data_shape(self) -> tuple[int, ...] | None:
        """The shape of one data set, if the summaries are the flattened data. Else None."""

    @property
    def places(self) -> Tensor | None:
        """For raw data, each entry's column among the summaries (-1 if none), in the shape of a data set."""

    def to_parameters(self, free: Tensor) -> Tensor:
        """Maps unconstrained `[B, p]` to the user's own units, in float64."""

    def to_user(self, free: Tensor) -> Tensor:
        """Maps unconstrained `[B, p]` to the user's own units, in the prior's dtype."""

    def summarize_stored(self, data: Tensor, theta: Tensor) -> Tensor:
        """The summaries `[B, d]`, as `simulate` gives them, of stored flat data sets `[B, n]` and their θ."""

    def unfinished_batch(self) -> tuple[Tensor, Tensor] | None:
        """The unconstrained θ and summaries that a batch had given when time ran out, if any."""

    def calls_of(self, job: Job) -> Calls:
        """A `Calls` that runs another function of θ on the fit's workers."""

    def simulate(self, free: Tensor) -> Tensor:
        """Summaries `[B, d]` at `[B, p]`, not finite in each failed row. May raise `BudgetExhausted`."""


class Likelihood(Stateful, ABC):
    """A log-likelihood estimator. It decides where and how often to simulate, and may keep state."""

    predictive: Tensor | None = None
    """`[n, d]` summaries simulated under the latest `q`, for the check that the model fits the data."""

    residuals: Tensor | None = None
    """`[n, d]` simulated summaries, standardised by their mean and sd at the same theta."""
    observed_residual: Tensor | None = None
    """`[d]`: the observed summaries, standardised likewise."""

    biased = False
    """True if a fit with this likelihood must not be called converged. `concerns` says why."""

    @abstractmethod
    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        """Log-likelihood estimates `[S]` at unconstrained coordinates `[S, p]`. Minus infinity is allowed.

        The coordinates are called `free`, here and in `Source`, since users' code may pass them by that name.
        """

    def resize(self, simulations_per_draw: int) -> None:
        """Sets the number of simulations at each draw, if this likelihood has one."""
        if hasattr(self, "simulations_per_draw"):
            self.simulations_per_draw = simulations_per_draw

    def stop_adapting(self) -> None:
        """Freezes the estimator. MCMC calls this after its search, since its target must then stay fixed."""

    def figures(self) -> dict[str, float]:
        """Numbers about the latest call, to plot in TensorBoard."""
        return {}

    def concerns(self) -> list[str]:
        """Sentences for the posterior's warnings, asked for once at the end."""
        return []

    def details(self) -> dict[str, Any]:
        """What the likelihood chose or found, for the posterior's `details`."""
        return {}


@dataclass
class LikelihoodSettings(ABC):
    """A likelihood's settings. Its fields are the keys under `likelihood` on the command line."""

    needs_simulator: ClassVar[bool] = True
    pooled: ClassVar[bool] = False
    """True if an emulator stands in for the likelihood, so that steps cost no simulations."""
    pseudo_marginal: ClassVar[bool | None] = False
    """Whether the estimate is unbiased for the likelihood itself, and not its log. None: not known."""
    is_a_mean: ClassVar[bool] = False
    """Whether the estimate is a mean over the simulations, so that more can be added to it."""
    resizable: ClassVar[bool] = True

    @abstractmethod
    def build(self, source: Source, simulations_per_draw: int) -> Likelihood: ...

    def job(self) -> Job | None:
        """What the workers run in place of a simulator, if anything."""
        return None

    def fewest_simulations(self, dim: int) -> int:
        """The smallest `simulations_per_draw` that works for `dim` summaries."""
        return 1

    def default_simulations(self, dim: int) -> int:
        return max(40, 5 * dim)

    def check_simulations(self, simulations_per_draw: int, dim: int) -> None:
        fewest = self.fewest_simulations(dim)
        if simulations_per_draw < fewest:
            raise ValueError(
                f"simulations_per_draw={simulations_per_draw} is too few for {dim} summaries. "
                f"The smallest setting that works is {fewest}."
            )
