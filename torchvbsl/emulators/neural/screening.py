"""Screening many summaries for those that are informative about the parameters."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.ranks import NormalScores
from torchvbsl.emulators.region import chi_square_ratio
from torchvbsl.emulators.rows import Rows

_MOST_NUMBERS = 2e6
_FALSE_ALARMS = 0.05


def informative(rows: Rows, most: int) -> Tensor:
    """One to `most` columns: those whose level or size moves with θ, then those that share their noise."""
    count = int(max(500, _MOST_NUMBERS / len(rows.observed)))
    chosen = rows.valid.nonzero()[:, 0]
    chosen = chosen[:: 1 + len(chosen) // count]
    unconstrained, summaries = rows.unconstrained[chosen], rows.summaries[chosen]
    z, y = NormalScores(unconstrained)(unconstrained), NormalScores(summaries)(summaries)
    basis = torch.linalg.qr(torch.cat([torch.ones_like(z[:, :1]), z, z.abs()], 1)).Q
    freedom, limit = basis.shape[1] - 1, -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * y.shape[1]))

    def explained(values: Tensor) -> Tensor:
        return (basis[:, 1:].T @ values).square().sum(0) / (freedom * values.var(0).clamp_min(1e-12))

    strength = explained(y).maximum(explained(y.abs())) / chi_square_ratio(freedom, limit)
    moving = strength >= min(1.0, float(strength.max()))
    noise = y - basis @ (basis.T @ y)
    noise /= noise.norm(dim=0).clamp_min(1e-12)
    shared = (noise.T @ noise[:, moving]).abs().amax(1) * math.sqrt(len(y))
    helping = shared > -NormalDist().inv_cdf(_FALSE_ALARMS / (20 * y.shape[1] * int(moving.sum())))
    ranked = strength.where(moving | helping, -1.0).topk(min(most, int((moving | helping).sum())))
    return ranked.indices.sort().values
