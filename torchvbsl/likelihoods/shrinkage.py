"""Shrinking a correlation matrix, which makes it invertible even from fewer rows than summaries."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_STEPS = 500
_RELAXATION = 1.7


def warton(correlation: Tensor, penalty: float) -> Tensor:
    """Warton's (2008) estimate `(1 - penalty) R + penalty I`, on `[..., d, d]`. His γ is `1 - penalty`."""
    return correlation.lerp(torch.eye(correlation.shape[-1]).to(correlation), penalty)


def graphical_lasso(correlation: Tensor, penalty: float, tolerance: float = 1e-3) -> Tensor:
    """The inverse of the `P` that maximises `log det P - tr(R P) - penalty Σ |P_ij|`, summed over `i ≠ j`.

    Solved for a whole batch `[..., d, d]` by the alternating direction method of multipliers. Each of its
    steps gives a positive definite matrix, so stopping early costs accuracy only.
    """
    dim = correlation.shape[-1]
    target = correlation.reshape(-1, dim, dim)
    identity = torch.eye(dim).to(target)
    bound = penalty * (1 - identity)
    result, active = torch.empty_like(target), torch.arange(len(target), device=target.device)
    # A feasible start is Warton's matrix, at the largest weight that moves no entry by over the penalty.
    largest = (target - identity).abs().amax((1, 2), keepdim=True)
    start = target.lerp(identity, penalty / largest.clamp_min(penalty))
    spectrum = torch.linalg.eigvalsh(start).clamp_min(penalty)
    stiffness = (spectrum[:, 0] * spectrum.mean(1))[:, None, None]
    sparse, multiplier = torch.linalg.inv(start), start - target
    for _ in range(_MOST_STEPS):
        values, vectors = torch.linalg.eigh(stiffness * sparse - multiplier - target)
        variances = ((values.square() + 4 * stiffness[:, 0]).sqrt() - values)[:, None] / 2
        precision, covariance = (vectors / variances) @ vectors.mT, (vectors * variances) @ vectors.mT
        relaxed = sparse.lerp(precision, _RELAXATION) + multiplier / stiffness
        multiplier = (stiffness * relaxed).clamp(-bound, bound)
        sparse = relaxed - multiplier / stiffness
        result[active] = covariance
        infeasible = (covariance - target - multiplier).abs().amax((1, 2)) / variances.amin((1, 2)).sqrt()
        dense = (precision - sparse).abs().amax((1, 2)) / precision.amax((1, 2))
        going = torch.maximum(infeasible, dense) > tolerance
        if not going.any():
            break
        active, target, stiffness, sparse, multiplier = (
            part[going] for part in (active, target, stiffness, sparse, multiplier)
        )
    return result.view_as(correlation)


class Shrinkage(NamedTuple):
    """A shrinkage estimator: a function of a correlation matrix and a penalty."""

    shrink: Callable[[Tensor, float], Tensor]
    candidates: tuple[float, ...]
    """The penalties that the automatic choice tries."""


SHRINKAGES = {
    "warton": Shrinkage(
        warton, (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0)
    ),
    "graphical_lasso": Shrinkage(graphical_lasso, (0.005, 0.015, 0.04, 0.08, 0.15, 0.3, 1.0)),
}


def split_covariance(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Sds `[..., d]` and correlations `[..., d, d]`. A summary that does not vary correlates with none."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    inverse = sd.reciprocal().where(sd > 0, 0.0)
    correlation = (covariance * inverse[..., None]).mul_(inverse[..., None, :]).nan_to_num_(0.0, 0.0, 0.0)
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return sd, correlation
