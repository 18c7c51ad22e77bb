"""Torch distributions of data sets that may have gaps."""

import math

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    constraints,
)

from torchvbsl.priors.copies import tensors_in


def log_prob_with_gaps(distribution: Distribution, data: Tensor) -> Tensor:
    """The `[B]` float64 log density of flat `[B or 1, size]` data, without their gaps.

    The gaps are NaNs, and must be the same in each row.
    """
    distribution, device = _elementwise(distribution), data.device
    like = next((t for t in tensors_in([distribution]) if t.is_floating_point()), data)
    data = data.to(like).view(len(data), *distribution.batch_shape[1:], *distribution.event_shape)
    gaps = data[0].isnan()
    if not gaps.any():
        terms = distribution.log_prob(data)
    elif isinstance(distribution, MultivariateNormal | LowRankMultivariateNormal):
        terms = _marginal_log_prob(distribution, data, gaps)
    else:
        events = gaps.reshape(*distribution.batch_shape[1:], -1)
        if (events.any(-1) != events.all(-1)).any():
            raise ValueError(
                f"The observed data have a gap inside one draw of a {type(distribution).__name__}, which "
                "cannot leave it out. Take that entry out of the data and of the noise."
            )
        terms = distribution.log_prob(data.nan_to_num(1.0)).masked_fill(events.all(-1), 0.0)
    return terms.reshape(len(terms), -1).sum(1, dtype=torch.float64).to(device)


def refuse_outside_support(distribution: Distribution, data: Tensor) -> None:
    """Refuses flat data that the distribution could not give, whatever its arguments were."""
    distribution = _elementwise(distribution)
    support = distribution.support
    if support is None or support.event_dim or has_moving_edge(distribution):
        return
    if constraints.is_dependent(type(distribution).support) and support.is_discrete:
        support = constraints.nonnegative_integer
    outside = ~(support.check(data) | data.isnan())
    if outside.any():
        raise ValueError(
            f"The observed data hold {float(data[outside][0]):g}, which {type(distribution).__name__} noise "
            "cannot give. Choose another distribution, or write NaN there to leave that value out."
        )


def has_moving_edge(distribution: Distribution) -> bool:
    """Whether the distribution is continuous, with a bound of its support that depends on its arguments."""
    support = _elementwise(distribution).support
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    return support is not None and not support.is_discrete and any(isinstance(b, Tensor) for b in bounds)


def _elementwise(distribution: Distribution) -> Distribution:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def _marginal_log_prob(
    distribution: MultivariateNormal | LowRankMultivariateNormal, data: Tensor, gaps: Tensor
) -> Tensor:
    """The Gaussian log density of the entries that are not gaps.

    Each gap is replaced by an independent standard normal at zero, whose density is then divided out.
    """
    seen = (~gaps).to(data)
    covariance = (
        distribution.covariance_matrix * seen[..., None] * seen[..., None, :] + (1 - seen).diag_embed()
    )
    factor = torch.linalg.cholesky_ex(covariance).L
    marginal = MultivariateNormal(distribution.mean * seen, scale_tril=factor, validate_args=False)
    return marginal.log_prob(data.nan_to_num(0.0)) + (1 - seen).sum(-1) * math.log(2 * math.pi) / 2
