"""The check for a likelihood that is a product of factors, whose small errors add up.

The fresh rows lie far wider than the posterior, so telling them apart is too easy to show such errors. This
check uses Bartlett's identities instead. If the emulator is right, a row's log-likelihood `ℓ` at its own θ
has

    E[ℓ'] = 0,    E[ℓ'' + ℓ'²] = 0.

With θ in posterior sds, the first mean estimates the bias of a posterior mean, and half the second that of a
log sd.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.auto.check import HeldOutCheck
from torchvbsl.emulators.base import Emulator
from torchvbsl.particles.mixtures import fit_mixture

_MOST_FACTORS, _FEWEST_ROWS = 60_000, 48
_STEP = 0.5
"""The step of the finite differences, in posterior sds."""


def check_scores(
    emulator: Emulator, unconstrained: Tensor, summaries: Tensor, draws: Tensor, poll: Callable[[], None]
) -> HeldOutCheck | None:
    """The emulator's result on the fresh rows nearest the posterior. Its scores are log densities."""
    if len(unconstrained) < 32:
        return None
    posterior = fit_mixture(draws, 8, 0.2, poll)
    most = max(_FEWEST_ROWS, _MOST_FACTORS * emulator.replicates // max(emulator.factors, 1))
    nearest = posterior.log_prob(unconstrained).topk(min(len(unconstrained) // 2, most)).indices
    covariance = torch.tensordot(
        posterior.log_weights.exp(), posterior.scale_trils @ posterior.scale_trils.mT, 1
    )
    # Each direction moves one parameter by its sd, and the others as they follow it.
    steps = _STEP * covariance / covariance.diagonal().sqrt()[:, None]
    points = unconstrained[nearest, None] + torch.cat([0 * steps[:1], steps, -steps])
    values = emulator.log_prob_table(points, summaries[nearest, None])[:, 0]
    up, down = (values[:, 1:] - values[:, :1]).nan_to_num().clamp(-5, 5).chunk(2, 1)
    terms = torch.cat([(up - down) / (2 * _STEP), (up.expm1() + down.expm1()) / (2 * _STEP**2)], 1)
    sd, mean = torch.std_mean(emulator.replicates * terms, 0)
    return HeldOutCheck(values[:, 0], mean, sd / len(nearest) ** 0.5, len(nearest))
