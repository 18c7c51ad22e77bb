"""The highest point of a posterior, in the user's own units."""

import torch
from torch import Tensor

from torchvbsl.posterior.approximations import Approximation, Draws

_CANDIDATES = 2048
_ROUNDS = 30


def find_mode(approximation: Approximation, draws: Tensor) -> Tensor:
    """The `[p]` mode, by differential evolution from `[n, p]` draws, or by a kernel density for `Draws`."""
    generator, sd = torch.Generator().manual_seed(0), draws.std(0).clamp_min(1e-300)
    points = draws[:: 1 + len(draws) // _CANDIDATES]
    if isinstance(approximation, Draws):
        width = len(draws) ** (-1 / (6 + draws.shape[1]))
        sums = [
            (-0.5 * (torch.cdist(part / sd, draws / sd) / width).square()).logsumexp(1)
            for part in points.split(256)
        ]
        return points[torch.cat(sums).argmax()]
    heights, best = approximation.log_prob(points).nan_to_num(-torch.inf).topk(min(len(points), 64))
    points, whole = points[best], (draws == draws.round()).all(0)
    for _ in range(_ROUNDS):
        one, other = (
            points[torch.randperm(len(points), generator=generator, device="cpu")] for _ in range(2)
        )
        new = (points + points[heights.argmax()] + one - other) / 2
        new = new.round().where(whole, new)
        found = approximation.log_prob(new)
        points, heights = new.where((found > heights)[:, None], points), found.fmax(heights)
    return points[heights.argmax()]
