"""The user's own unbiased estimator of the likelihood, such as a particle filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.likelihoods.base import Likelihood, LikelihoodSettings, Source
from torchvbsl.likelihoods.pseudo_marginal import noise_warning
from torchvbsl.simulation.job import Job


@dataclass
class Estimated(LikelihoodSettings):
    """A likelihood that the user's own `function` estimates.

    `function` maps `[B, p]`, in the user's units, to `[B]` logs of unbiased likelihood estimates. It may use
    the global generators, or be wrapped in `per_draw`. Each row counts as one simulation, and
    `simulations_per_draw` is how many estimates are averaged at a draw.
    """

    needs_simulator = False
    pseudo_marginal = True

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Estimated takes a function of theta, not {type(self.function).__name__}.")

    def build(self, source: Source, simulations_per_draw: int) -> "EstimatedLikelihood":
        return EstimatedLikelihood(source, simulations_per_draw, self.function)

    def job(self) -> Job:
        return Job(self.function)

    def default_simulations(self, dim: int) -> int:
        return 1

    def most_simulations(self, dim: int) -> int:
        return 32


class EstimatedLikelihood(Likelihood):
    """Runs the function of `Estimated` on the fit's workers, and averages its estimates at each draw."""

    saved = ("undefined", "generators")

    def __init__(self, source: Source, simulations_per_draw: int, function: Callable[..., Any]) -> None:
        self.source, self.simulations_per_draw = source, simulations_per_draw
        self._calls = source.calls_of(Job(function))
        self.undefined = 0
        self.generators: tuple[float, float, float] | None = None

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        run, size = self.source.run, self.simulations_per_draw
        run.budget.require(len(free) * size)
        theta = self.source.to_user(free).repeat_interleave(size, 0)
        chunks, pieces = [chunk._replace(peeked=True) for chunk in self._calls.cut(theta)], []
        for chunk, outcome in zip(chunks, self._calls.run(chunks), strict=True):
            self._refuse_reseeding(outcome.generators)
            values = chunk.theta[:, 0] * math.nan if outcome.values is None else outcome.values
            pieces.append(self._checked(values, chunk.theta))
        return torch.cat(pieces).view(len(free), size).logsumexp(1) - math.log(size)

    def _checked(self, values: Tensor, theta: Tensor) -> Tensor:
        if values.numel() != len(theta):
            raise ValueError(
                f"The function of Estimated got {len(theta)} rows of theta and returned shape "
                f"{tuple(values.shape)}. It must return one log-likelihood estimate a row."
            )
        values = values.reshape(-1).to(theta.device, torch.float64)
        if values.isposinf().any():
            where = theta[values.isposinf()][0].tolist()
            raise ValueError(
                f"The function of Estimated returned a log-likelihood of +inf at theta = {where}."
            )
        self.undefined += int(values.isnan().sum())
        return values.where(~values.isnan(), -math.inf)

    def _refuse_reseeding(self, generators: tuple[float, float, float] | None) -> None:
        if generators and self.generators and any(map(float.__eq__, generators, self.generators)):
            raise ValueError(
                "The function of Estimated reseeds a global generator, so its calls repeat the same noise. "
                "Remove that seeding: `fit` seeds every call, and `seed=` makes a fit repeatable."
            )
        self.generators = generators

    def concerns(self) -> list[str]:
        if not self.undefined:
            return []
        return [f"{self.undefined} likelihood estimates were NaN, and counted as a likelihood of zero."]

    def details(self) -> dict[str, Any]:
        return {"simulations_per_draw": self.simulations_per_draw}


class AdaptiveRepeats(Likelihood):
    """Averages enough estimates to hold the log's variance near `target`, as measured at repeated draws."""

    saved = ("inner", "repeats", "variance", "evidence")

    def __init__(self, inner: EstimatedLikelihood, target: float, most: int, allowance: float) -> None:
        self.inner, self.target, self.most, self.allowance = inner, target, most, allowance
        self.repeats = inner.simulations_per_draw
        self.variance = 0.0
        self.evidence = 0
        """How many pairs of estimates lie behind `variance`."""

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        if self.evidence >= 32 and self.variance > 2 * self.target and self._can_double(len(free)):
            self.repeats, self.evidence = 2 * self.repeats, 0
        self.inner.resize(self.repeats)
        count, twice = len(free), math.ceil(len(free) / 8)
        values, again = self.inner(torch.cat([free, free[:twice]])).split([count, twice])
        halved_squares = (values[:twice] - again).square() / 2
        halved_squares = halved_squares[halved_squares.isfinite()]
        # While q is far from the posterior, the values vary mostly with theta, so their noise is ignored.
        finite = values[values.isfinite()]
        spread = (finite - finite.mean()).square().mean()
        if len(halved_squares) and spread < 3 * (free.shape[1] + min(10.0, float(halved_squares.mean()))):
            self.evidence += len(halved_squares)
            weight = len(halved_squares) / min(self.evidence, max(128, len(halved_squares)))
            self.variance += weight * (float(halved_squares.mean()) - self.variance)
        return values

    def _can_double(self, draws: int) -> bool:
        return 2 * self.repeats <= min(self.most, self.allowance / draws)

    @property
    def biased(self) -> bool:  # type: ignore[override]
        return self.variance > max(1.5, 3 * self.target)

    def figures(self) -> dict[str, float]:
        return {"simulations_per_draw": self.repeats, "log_likelihood_variance": self.variance}

    def concerns(self) -> list[str]:
        return [noise_warning(self.variance, self.target)] * self.biased + self.inner.concerns()

    def details(self) -> dict[str, Any]:
        return dict(self.figures())
