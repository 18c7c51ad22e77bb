"""The Gaussian from which the variational distribution `q` starts, in unconstrained coordinates."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.priors.prior import Prior


class Start(NamedTuple):
    """The mean and Cholesky factor of the starting Gaussian."""

    loc: Tensor
    scale_tril: Tensor

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        z = torch.randn(count, len(self.loc), dtype=torch.float64, generator=generator, device="cpu")
        return self.loc + z.to(self.loc.device) @ self.scale_tril.T


def resolve_start(start: Any, prior: Prior) -> Start:
    """Builds the start from None, a posterior or `{name: (mean, sd)}`. The prior fills in the rest."""
    origin = prior.scale_tril.new_zeros(1, prior.dim)
    if start is None or (isinstance(start, Mapping) and not start):
        return Start(origin[0], prior.scale_tril)
    if isinstance(start, Mapping):
        names, centre, covariance = _from_pairs(start, prior.map.names)
    elif hasattr(start, "reference_draws"):
        names, centre, covariance = _from_posterior(start, prior.map.names)
    else:
        raise TypeError(f"start must be a Posterior or {{name: (mean, sd)}}, not {type(start).__name__}.")
    given = [prior.map.names.index(name) for name in names]
    theta = prior.map.unrounded(origin)
    theta[0, given] = centre.to(theta)
    if not dataclasses.replace(prior.map, whole=None).contains(theta).all():
        outside = [
            name
            for name, i in zip(names, given, strict=True)
            if not prior.map.lower[i] < theta[0, i] < prior.map.upper[i]
        ]
        raise ValueError(f"start puts {', '.join(outside or names)} outside the prior's support.")
    loc = prior.map.to_unconstrained(theta)
    jacobian = torch.autograd.functional.jacobian(prior.map.unrounded, loc)[0, given, 0]
    # The delta method uses a Jacobian with rows of unit length, so that the units do not matter.
    lengths = jacobian.norm(dim=1)
    inverse = torch.linalg.pinv(jacobian / lengths[:, None])
    rest = torch.eye(prior.dim, dtype=inverse.dtype, device=inverse.device) - inverse @ (
        jacobian / lengths[:, None]
    )
    known = inverse @ (covariance.to(inverse) / lengths.outer(lengths)) @ inverse.T
    if isinstance(start, Mapping) and prior.dim == len(prior.map.names):
        known = _tempered(known, prior)
    total = known + rest @ prior.scale_tril @ prior.scale_tril.T @ rest.T
    return Start(loc[0], torch.linalg.cholesky(total + 1e-10 * total.diagonal().diag()))


def _tempered(covariance: Tensor, prior: Prior) -> Tensor:
    """Shrinks each bounded parameter's variance `v` to `log(1 + v)`, as for a log-normal.

    The delta method alone would turn an sd of 1 at a mean of 0.01 into an sd of 100 on the log scale.
    """
    variance = covariance.diagonal() * prior.map.scale.square()
    bounded = (prior.map.lower.isfinite() | prior.map.upper.isfinite()) & (variance > 0)
    factor = (variance.log1p() / variance).sqrt().where(bounded, 1.0)
    return covariance * factor.outer(factor)


def _from_pairs(start: Mapping[str, Any], known: list[str]) -> tuple[list[str], Tensor, Tensor]:
    pairs = []
    for name, pair in start.items():
        if name not in known:
            raise ValueError(f"start names {name!r}, but the parameters are: {', '.join(known)}.")
        try:
            mean, sd = (float(number) for number in pair)
        except (TypeError, ValueError):
            raise TypeError(f"start[{name!r}] must be a pair (mean, sd), not {pair!r}.") from None
        if not (math.isfinite(mean) and 0 < sd < math.inf):
            raise ValueError(f"start[{name!r}] needs a finite mean and a positive sd, not {pair!r}.")
        pairs.append((mean, sd))
    means, sds = torch.tensor(pairs, dtype=torch.float64, device="cpu").T
    return list(start), means, sds.square().diag()


def _from_posterior(posterior: Any, known: list[str]) -> tuple[list[str], Tensor, Tensor]:
    """The names that a posterior shares with the prior, and a robust centre and covariance of their draws."""
    names = [name for name in posterior.names if name in known]
    if not names:
        raise ValueError(f"start is a posterior over {posterior.names}; none of them is among {known}.")
    draws = posterior.reference_draws[:, [posterior.names.index(name) for name in names]]
    low, centre, high = draws.quantile(draws.new_tensor([0.15866, 0.5, 0.84134]), dim=0)
    # The sd of a whole number is at least that of a uniform on its cell, which is about 0.3.
    sd = ((high - low) / 2).clamp_min(0.3 * (draws == draws.round()).all(0))
    if len(names) > 1 and torch.allclose(draws.sum(1), draws.new_ones(())):
        centre = draws.mean(0)  # Medians would leave the simplex.
    correlation = torch.corrcoef(draws.T).reshape(len(names), -1).nan_to_num().fill_diagonal_(1)
    return names, centre, correlation * sd.outer(sd)
