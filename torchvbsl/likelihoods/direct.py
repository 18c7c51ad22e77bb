"""Likelihoods that simulate afresh at every draw."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchvbsl.devices import possibly
from torchvbsl.families import Family
from torchvbsl.likelihoods.base import Likelihood, Source

_NUMBERS_A_BLOCK, _NUMBERS_A_BLOCK_ON_A_GPU = 2**22, 2**27
_PREDICTIVE_ROWS = 2000
_MOST_REPEATS = 64
_PLANNED_ITERATIONS = 30


class DirectLikelihood(Likelihood):
    """Simulates `simulations_per_draw` times at each draw, a block of draws at a time to bound memory.

    Where most simulations fail, a variational fit multiplies that number. The previous batch sets the
    multiple, so it biases no estimate.
    """

    saved: ClassVar[tuple[str, ...]] = ("predictive", "repeats")

    def __init__(self, source: Source, simulations_per_draw: int) -> None:
        self.source = source
        self.observed = source.observed
        self.simulations_per_draw = simulations_per_draw
        self.repeats = 1

    @abstractmethod
    def estimate(self, summaries: Tensor) -> Tensor:
        """Log-likelihood estimates `[S]`, from summaries `[S, N, d]` that are not finite in failed rows."""

    def details(self) -> dict[str, Any]:
        return {"simulations_per_draw": self.simulations_per_draw * self.repeats}

    def __call__(self, free: Tensor, q: Family | None = None) -> Tensor:
        size, dim = self.simulations_per_draw * self.repeats, len(self.observed)
        self.source.run.budget.require(len(free) * size)
        keep = self.repeats * math.ceil(max(_PREDICTIVE_ROWS, 5 * dim) / len(free))
        estimates, predictive, successes = [], [], []
        numbers = _NUMBERS_A_BLOCK if free.is_cpu else _NUMBERS_A_BLOCK_ON_A_GPU
        for block in free.tensor_split(min(len(free), math.ceil(len(free) * size * dim / numbers))):
            summaries = self.source.simulate(block.repeat_interleave(size, 0)).view(len(block), size, dim)
            predictive.append(summaries[:, :keep].flatten(0, 1).clone())
            successes.append(_successes(summaries))
            estimates.append(self.estimate(summaries))
        self.predictive = torch.cat(predictive)
        if q is not None:  # MCMC has its own rule, and a fixed size once it samples.
            self._plan_repeats(torch.cat(successes).cpu(), size)
        return torch.cat(estimates)

    def _plan_repeats(self, successes: Tensor, size: int) -> None:
        """Sets the next batch's multiple. Draws where all simulations fail are ignored: more cannot help."""
        valid = float(successes[successes > 0].double().mean()) if successes.any() else size / 2
        budget = self.source.run.budget.max_simulations or math.inf
        affordable = budget / (_PLANNED_ITERATIONS * len(successes) * self.simulations_per_draw)
        self.repeats = int(max(1, min(size / valid, _MOST_REPEATS, affordable)))


def _successes(summaries: Tensor) -> Tensor:
    """The number of valid simulations at each draw: `[S, N, d]` to `[S]`."""
    if not possibly(~summaries.sum().isfinite()):
        return summaries.new_full(summaries.shape[:1], summaries.shape[1], dtype=torch.long)
    return summaries.isfinite().all(-1).sum(1)


def log_success_rate(successes: Tensor, trials: int, log_unbiased: bool) -> Tensor:
    """An estimate of the log of the chance of a valid simulation, which is a factor of the likelihood.

    The fraction is unbiased for the chance. The difference of harmonic numbers is unbiased for its log, up
    to a term below `(1 - chance) ** trials`.
    """
    if log_unbiased:
        return (successes + 1).digamma() - successes.new_full((), trials + 1).digamma()
    return (successes / trials).log()
