"""Whether a prior's draws follow its density."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_LIMIT = 5.5
"""The largest drift that is accepted, in standard errors."""
_STRAYS = 0.002


def refuse_disagreement(
    label: str, draws: Tensor, log_prob: Callable[[Tensor], Tensor], strays: float
) -> None:
    """Refuses a prior whose `[n, k]` draws do not follow its `log_prob`.

    A Metropolis step leaves the distribution of true draws unchanged, whatever the density's constant. So the
    test looks for a drift in their location, spread and correlation under one such step. `strays` is the
    share of the draws that had to be moved into the support.
    """
    heights = log_prob(draws)
    strays += float((heights == -math.inf).double().mean())
    if strays > _STRAYS:
        raise ValueError(
            f"{label} has no density at {strays:.1%} of its own draws. "
            "Its `sample`, `log_prob` and `support` must describe one distribution."
        )
    low, centre, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), dim=0)
    moved = draws + (high - low) / math.sqrt(draws.shape[1]) * torch.randn_like(draws)
    chance = (log_prob(moved) - heights).clamp_max(0).exp().nan_to_num()[:, None]

    def features(points: Tensor) -> Tensor:
        z = (2 * (points - centre) / (high - low)).clamp(-3, 3)
        return torch.cat([z, z.abs(), z[:, 1:] * z[:, :-1]], 1)

    sd, drift = torch.std_mean(chance * (features(moved) - features(draws)), 0)
    if (drift.abs() * math.sqrt(len(draws)) > _LIMIT * sd).any():
        raise ValueError(
            f"{label} draws from another distribution than its `log_prob` describes. "
            "If a subclass changes one of the two, it must change the other to match."
        )
