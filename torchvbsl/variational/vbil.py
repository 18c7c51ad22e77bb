"""Variational Bayes with intractable likelihood: section 3 of the paper, after Tran, Nott and Kohn (2017).

VBIL is `algorithm_1.py` with another step 2(a), in which `h` holds the log of an unbiased estimate of the
likelihood: the ABC kernel's (4), or Ghurye and Olkin's (2). That log is too low by half its variance,
`E[log p̂] = log p - τ² / 2`, and so is the bound (9). The optimum is right if τ² is the same at every θ, so
the number of simulations N is chosen for each draw.

The paper adds simulations until their own variance meets the target. That stopping rule biases the estimate,
so here a pilot chooses N and fresh simulations make the estimate. `sizing="sequential"` grows the pilot as
the paper does. Far from the data, where no affordable N would do, a Gaussian synthetic likelihood stands in.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvbsl.arguments import check_choice, check_count, check_positive
from torchvbsl.families import Family
from torchvbsl.likelihoods import ABCKernel, GhuryeOlkin, Likelihood
from torchvbsl.likelihoods.estimated import AdaptiveRepeats
from torchvbsl.likelihoods.pseudo_marginal import PseudoMarginalLikelihood, noise_warning
from torchvbsl.likelihoods.sizing import Sizing, simulated_in_groups
from torchvbsl.method import Estimate
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.optimization import Optimization
from torchvbsl.variational.vbsl import VBSL

_MOST_SUMMARIES_FOR_A_KERNEL = 4
_COSTLY_ITERATIONS = 40
_PREDICTIVE_ROWS = 2000


class ConstantVariance(Likelihood):
    """Step 2(a) of VBIL. The `simulations_per_draw` of `inner` is the pilot's size, and the smallest N."""

    saved = ("inner", "predictive", "residuals", "observed_residual", "variance", "sizes")

    def __init__(self, inner: PseudoMarginalLikelihood, sizing: Sizing, sequential: bool) -> None:
        self.inner, self.sizing, self.sequential = inner, sizing, sequential
        self.variance = 0.0
        """The variance τ² of the log estimates, averaged over recent draws."""
        self.sizes: list[float] = []
        """Each call's mean N."""

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        inner, sizing, count = self.inner, self.sizing, len(free)

        # The pilot forecasts N τ² at each draw.
        inner.source.run.budget.require(2 * count * sizing.fewest)
        forecast, predictive = free.new_zeros(count), []
        for rows, pilot in simulated_in_groups(inner.source, free, torch.full((count,), sizing.fewest)):
            forecast[rows] = inner.forecast(pilot).nan_to_num(math.inf, math.inf)
            predictive.append(pilot[:, : math.ceil(_PREDICTIVE_ROWS / count)].flatten(0, 1).clone())

        # Each draw gets the N that makes τ² the target.
        sizes, too_noisy = sizing.grown(inner, free) if self.sequential else sizing.planned(forecast.cpu())
        inner.source.run.budget.require(int(sizes.sum()))

        # Fresh simulations give the estimate, (2) or (4).
        values, variance = torch.zeros_like(forecast), (forecast / sizes.to(free.device)).clamp_max(4.0)
        replaced = too_noisy.to(free.device, copy=True)
        for rows, summaries in simulated_in_groups(inner.source, free, sizes):
            values[rows], measured, zero = inner.assess(summaries)
            variance[rows] = variance[rows].maximum(measured)
            if (far := replaced[rows]).any():  # The stand-in loses τ² / 2, as the other values do by (9).
                values[rows[far]] = inner.stand_in(summaries[far]) - sizing.target / 2
            replaced[rows] |= zero

        inner.note_replaced(replaced & values.isfinite())
        self.variance += 0.3 * (float(variance[~replaced & values.isfinite()].sum()) / count - self.variance)
        self.sizes.append(float(sizes.double().mean()))
        self.predictive = torch.cat(predictive)
        self.residuals, self.observed_residual = inner.residuals, inner.observed_residual
        return values

    @property
    def _noisy(self) -> bool:
        return self.variance > max(0.7, 1.5 * self.sizing.target)

    @property
    def biased(self) -> bool:  # type: ignore[override]
        return self._noisy or self.inner.biased

    def figures(self) -> dict[str, float]:
        own = {"simulations_per_draw": self.sizes[-1], "log_likelihood_variance": self.variance}
        return self.inner.figures() | own

    def concerns(self) -> list[str]:
        return [noise_warning(self.variance, self.sizing.target)] * self._noisy + self.inner.concerns()

    def details(self) -> dict[str, Any]:
        recent = self.sizes[len(self.sizes) // 2 :] or [self.sizing.fewest]
        own = {"simulations_per_draw": sum(recent) / len(recent), "log_likelihood_variance": self.variance}
        return self.inner.details() | own


@dataclass
class VBIL(VBSL):
    """VBSL's loop around the log of an unbiased likelihood estimate, whose variance is held constant.

    `simulations_per_draw` is the size of each draw's pilot, and the fewest that an estimate uses.
    """

    target_variance: float | None = 0.25
    """The target τ² for each log-likelihood estimate's variance. None keeps `simulations_per_draw` fixed."""
    max_simulations_per_draw: int | None = None
    """The cap on N. None chooses it from the likelihood and the number of summaries."""
    sizing: str = "forecast"
    """How N is chosen: `forecast` by one small pilot, or `sequential` by a growing one, for `abc_kernel`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("target_variance", self.target_variance)
        check_count("max_simulations_per_draw", self.max_simulations_per_draw)
        check_choice("sizing", self.sizing, ("forecast", "sequential"))

    def complete(self, parts: Parts) -> Parts:
        """Fills in the default parts, except the likelihood, whose default needs the number of summaries."""
        chosen = parts.likelihood
        if chosen is not None and chosen.pseudo_marginal is False:
            raise ValueError(
                f"VBIL needs an unbiased estimate of the likelihood, and {parts.names()['likelihood']} is "
                "none. Use likelihood='abc_kernel', 'ghurye_olkin' or Estimated(f), or else method='vbsl'."
            )
        if self.sizing == "sequential":
            chosen = chosen or ABCKernel()
            if not chosen.is_a_mean:
                raise ValueError("sizing='sequential' works with likelihood='abc_kernel' alone.")
        completed = super().complete(dataclasses.replace(parts, likelihood=None))
        return dataclasses.replace(completed, likelihood=chosen)

    def start(self, problem: Problem, parts: Parts, run: Run, name: str = "vbil") -> Optimization:
        return super().start(problem, _with_likelihood(parts, problem), run, name)

    def likelihood(self, problem: Problem, parts: Parts, size: int) -> Likelihood:
        inner, settings = super().likelihood(problem, parts, size), parts.likelihood
        if self.target_variance is None or not settings.pseudo_marginal:
            return inner
        most = self.max_simulations_per_draw or settings.most_simulations(problem.summary_count)
        # The allowance comes from the whole budget, not the remainder, so that a resumed run plans alike.
        budget = problem.source.run.budget.max_simulations or math.inf
        allowance = budget / (self.iterations or _COSTLY_ITERATIONS)
        if not settings.needs_simulator:
            return AdaptiveRepeats(inner, self.target_variance, most, allowance)  # type: ignore[arg-type]
        sizing = Sizing(self.target_variance, size, max(most, size), allowance)
        return ConstantVariance(inner, sizing, self.sizing == "sequential")  # type: ignore[arg-type]

    def finish(
        self, problem: Problem, parts: Parts, optimization: Optimization, result: Estimate
    ) -> Estimate:
        name = _with_likelihood(parts, problem).names()["likelihood"]
        ceiling = "none" if optimization.likelihood.biased else result.ceiling
        return dataclasses.replace(result, ceiling=ceiling, details=result.details | {"likelihood": name})


def _with_likelihood(parts: Parts, problem: Problem) -> Parts:
    few = problem.summary_count <= _MOST_SUMMARIES_FOR_A_KERNEL
    return parts.with_defaults(likelihood=ABCKernel() if few else GhuryeOlkin())
