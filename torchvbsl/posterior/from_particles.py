"""A density fitted to a posterior's draws, and the error that this fit adds."""

import dataclasses
from functools import partial
from typing import Protocol, cast

import torch
from torch import Tensor

from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.gradients.base import fixed_normals
from torchvbsl.particles.warping import bent_mixture
from torchvbsl.posterior.approximations import Density, Truncated
from torchvbsl.priors.parameter_map import ParameterMap

_MOST_COMPONENTS = 16


class Support(Protocol):
    """What a density needs of a prior."""

    map: ParameterMap
    has_holes: bool

    def allows(self, unconstrained: Tensor) -> Tensor: ...


def density_through(draws: Tensor, prior: Support) -> Density:
    """A warped mixture of normals fitted to `[n, p]` unconstrained draws. The fit ignores the budget."""
    mixture, warp = bent_mixture(draws, prior.map, _MOST_COMPONENTS, lambda: None)
    q, bent = MixtureNormal(*mixture), dataclasses.replace(prior.map, warp=warp)
    if (
        prior.has_holes
        and (truncated := Truncated(q, bent, partial(_allows, prior, bent))).probes[1].sum() > 1
    ):
        return truncated
    return Density(q, bent)


def _allows(prior: Support, bent: ParameterMap, points: Tensor) -> Tensor:
    """Whether the prior is positive at each of `points`, which are in the warped coordinates of `bent`."""
    plain = points if bent.warp is None else bent.warp.forward(points.to(bent.loc.device))
    return prior.allows(plain).to(points.device)


def misfit_of(density: Density, draws: Tensor, mapping: ParameterMap) -> Tensor:
    """`[2p]`: how far the density's means (in sds) and log sds lie from the draws', beyond chance."""
    q, theta = cast(MixtureNormal, density.distribution), mapping.to_parameters(draws)
    fitted = density.map.to_parameters(q.color(fixed_normals(4096, draws.shape[1] + 1)))
    ends = theta.quantile(theta.new_tensor([0.01, 0.99]), dim=0)  # A heavy tail makes an sd too noisy.
    (sd, mean), (own_sd, own_mean) = (torch.std_mean(values.clamp(*ends), 0) for values in (theta, fitted))
    gaps = torch.cat([(own_mean - mean) / sd, (own_sd / sd).log()])
    return (gaps.abs() - 2 / len(draws) ** 0.5).nan_to_num(1.0).clamp_min(0)
