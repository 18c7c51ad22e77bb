"""How the noise of the log-likelihood estimate falls with `N`, the number of simulations a draw."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.results import Check
from torchvbsl.likelihoods import LikelihoodSettings
from torchvbsl.likelihoods.base import Source
from torchvbsl.run.run import Run

LARGEST_NOISE = 2.0
POOL_RATIO = 4
"""How many times larger the pool of simulations must be than a sample from it."""
_REPEATS = 100
_RUNGS = 6


class Noise(NamedTuple):
    """The sd of the log-likelihood estimate at each size, that is, each number of simulations a draw."""

    sizes: list[int]
    sds: list[float]

    def size_for(self, sd: float) -> int:
        """The smallest size whose noise is at most `sd`. Past the largest, the variance falls as `1 / N`."""
        enough = (size for size, found in zip(self.sizes, self.sds, strict=True) if found <= sd)
        return next(enough, math.ceil(self.sizes[-1] * (min(self.sds[-1], 1e3) / sd) ** 2))


@dataclass
class _Replay:
    """A source that returns random subsets of a pool of simulations, and runs no new ones."""

    source: Source
    pool: Tensor
    observed: Tensor
    run: Run
    size: int

    def simulate(self, free: Tensor) -> Tensor:
        generator = self.run.generator()
        deals = [torch.randperm(len(self.pool), generator=generator) for _ in range(len(free) // self.size)]
        return self.pool[torch.cat([deal[: self.size] for deal in deals]).to(self.pool.device)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)


def measure_noise(
    source: Source, settings: LikelihoodSettings, centre: Tensor, pool: Tensor, observed: Tensor, size: int
) -> Noise:
    """Measures the noise at several sizes, by resampling the `[M, d]` `pool` that was simulated at `centre`.

    `size` is among the sizes tried if the pool is large enough.
    """
    smallest, largest = 2 * settings.fewest_simulations(len(observed)) + 4, len(pool) // POOL_RATIO
    top = min(largest, 8 * max(size, smallest))
    ladder = {round(smallest * (top / smallest) ** (rung / (_RUNGS - 1))) for rung in range(_RUNGS)}
    sizes = sorted(n for n in (ladder if top >= smallest else set()) | {size} if n <= largest)
    sds = []
    for n in sizes:
        replay: Any = _Replay(source, pool, observed, Run(source.run.next_seed()), n)
        likelihood, unconstrained = settings.build(replay, n), centre.expand(_REPEATS, -1)
        if getattr(settings, "shrinkage", None):
            likelihood(unconstrained)  # The first call learns the whitening and the penalty.
        # Samples from one pool overlap, and so vary less than fresh ones.
        sd = float(likelihood(unconstrained).std()) / math.sqrt(1 - n / len(pool))
        sds.append(sd if math.isfinite(sd) else math.inf)
    return Noise(sizes, sds)


def judge_noise(found: Noise, size: int) -> Check:
    if not found.sizes:
        return Check(None, "There were too few simulations to measure the noise: raise max_simulations.")
    known = size in found.sizes
    sd = found.sds[found.sizes.index(size)] if known else found.sds[-1] * math.sqrt(found.sizes[-1] / size)
    advised = found.size_for(LARGEST_NOISE)
    figures = {
        "sizes": found.sizes,
        "sds": found.sds,
        "simulations_per_draw": size,
        "sd": sd,
        "advised": advised,
    }
    draw = partial(plots.noise_curve, found.sizes, found.sds, size, LARGEST_NOISE)
    opening = f"With {size:,} simulations a draw, the log-likelihood's noise has sd {sd:.2g}"
    if sd <= LARGEST_NOISE:
        return Check(True, f"{opening}, which is low enough to leave as it is.", figures, draw)
    sentence = (
        f"{opening}, which slows a variational fit and stalls MCMC: raise simulations_per_draw to about "
        f"{max(advised, size + 1):,}, use fewer summaries, or shrink their covariance."
    )
    return Check(False, sentence, figures, draw)
