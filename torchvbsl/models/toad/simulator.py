"""The toads' random-return walk and its summaries in plain torch.

Each day a toad returns to its position on a random earlier day, with probability `p_return`. Otherwise it
takes a symmetric stable step with index `alpha` and scale `gamma`.
"""

import torch
from torch import Tensor

from torchvbsl.models.quantiles import quantiles
from torchvbsl.models.stable.simulator import standard_stable

LAGS = (1, 2, 4, 8)
RETURN_DISTANCE = 10.0
"""A displacement below this many metres counts as a return."""
DECILES = tuple(i / 10 for i in range(11))


def simulate(theta: Tensor, missing: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Simulates `[B, days, toads]` positions, NaN where `missing`, from rows of `alpha, gamma, p_return`."""
    days, toads = missing.shape
    alpha, gamma, p_return = theta[..., None].unbind(1)
    positions = theta.new_zeros(len(theta), days, toads)
    for day in range(1, days):
        step = gamma * standard_stable(alpha, torch.zeros_like(alpha), (len(theta), toads), generator)
        returns = theta.new_empty(step.shape).uniform_(generator=generator) < p_return
        earlier = torch.randint(day, (len(theta), 1, toads), generator=generator, device=theta.device)
        positions[:, day] = positions.gather(1, earlier)[:, 0].where(returns, positions[:, day - 1] + step)
    return positions.masked_fill(missing.to(theta.device), torch.nan)


def summarise(positions: Tensor) -> Tensor:
    """The `[B, 48]` summaries of `[B, days, toads]` positions.

    Each lag gives the fraction of returns, then the median and log decile gaps of the other displacements.
    """
    parts = []
    for lag in LAGS:
        distance = (positions[:, lag:] - positions[:, :-lag]).abs().flatten(1)
        returned = distance < RETURN_DISTANCE
        fraction = returned.sum(1, keepdim=True).to(distance.dtype) / (~distance.isnan()).sum(1, keepdim=True)
        deciles = quantiles(distance.masked_fill(returned, torch.nan), DECILES)
        parts += [fraction, deciles[:, 5:6], deciles.diff().log()]
    return torch.cat(parts, 1)
