"""The check for trials, whose errors add up over the observed ones.

If the emulator is right, the log-likelihood of a fresh trial has a mean slope of zero at its own θ, and a
mean curvature that cancels the slope's square. What is left over, times the number of observed trials, is
the error of each posterior mean and sd.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.auto.check import Check
from torchvbsl.auto.mixtures import fit_mixture
from torchvbsl.emulators.base import Emulator

_MOST_ROWS = 40_000
_STEP = 0.5
"""In posterior sds."""


def check_trials(
    count: int,
    emulator: Emulator,
    unconstrained: Tensor,
    summaries: Tensor,
    draws: Tensor,
    tick: Callable[[], None],
) -> Check | None:
    """As `check`, for `count` observed trials. It takes the half of the rows that is nearer the posterior."""
    if len(unconstrained) < 32:
        return None
    posterior = fit_mixture(draws, 8, 0.2, tick)
    nearest = posterior.log_prob(unconstrained).topk(min(len(unconstrained) // 2, _MOST_ROWS)).indices
    unconstrained, summaries = unconstrained[nearest], summaries[nearest]
    covariance = torch.tensordot(
        posterior.log_weights.exp(), posterior.scale_trils @ posterior.scale_trils.mT, 1
    )
    # Each direction moves one parameter by its sd, and the others as they follow it.
    steps, heights = (
        _STEP * covariance / covariance.diagonal().sqrt()[:, None],
        emulator.log_prob(unconstrained, summaries),
    )
    slopes, curvatures = [], []
    for step in steps:
        tick()
        up, down = (
            (emulator.log_prob(unconstrained + side * step, summaries) - heights).clamp(-5, 5)
            for side in (1, -1)
        )
        slopes.append((up - down) / (2 * _STEP))
        curvatures.append((up.expm1() + down.expm1()) / (2 * _STEP**2))
    sd, mean = torch.std_mean(count * torch.stack(slopes + curvatures), 1)
    return Check(heights, mean, sd / len(unconstrained) ** 0.5)
