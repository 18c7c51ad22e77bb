"""The errors of a hierarchical posterior, in which the emulator's errors add up over all observed rows.

Two sources are carried to each mean and sd. One is the disagreement between the members of the emulator's
ensemble. The other is the noise of the simulations that all members share: `n` simulated rows shift the
posterior as the noise of the `m` observed rows does, times `√(m / n)`. The *upper* parameters belong to no
group, and the *local* ones have a value for each.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.emulators.moments import error_from_deviations, moment_weights
from torchvbsl.emulators.surfaces import term_count
from torchvbsl.groups.gaussians import times
from torchvbsl.groups.locating import Located, quick_rule
from torchvbsl.groups.marginal import Marginal
from torchvbsl.priors.hierarchy import Hierarchy

_DRAWS = 128
_WILDEST = 3.0
_OF_MEMBERS, _OF_ROWS = 0.7, 1.2
"""The weight of each source's variance."""


def variances(located: Located, simulated: int) -> tuple[Tensor, Tensor]:
    """The squared errors of the means and log sds: `[2, upper]` and `[2, G, local]`."""
    marginal, upper, hierarchy = located.marginal, located.upper_draws(_DRAWS), located.marginal.hierarchy
    assert located.deviations is not None
    local, log_weights = marginal.nodes(upper, quick_rule(marginal))
    weights, z = log_weights.softmax(0).nan_to_num(), marginal.arguments(upper, local.nan_to_num())
    own = located.deviations(z.flatten(0, 1)).unflatten(1, weights.shape[:2])
    own = own * (len(own) / max(len(own) - 1, 1)) ** 0.5
    expected = (own * weights).sum(1)
    total, weights = expected.sum(2), weights[..., None]

    features = moment_weights(upper, upper.mean(0), upper.std(0))
    features = (features - features.mean(0)) / _DRAWS
    means = (z * weights).sum(0)
    pulls = torch.einsum("bj,bgd->jgd", features, means - means.mean(0))
    sizes = hierarchy.groups.of_rows.bincount().to(upper)
    of_rows = (times(marginal.surrogate.sites.precision, pulls) * pulls).sum((1, 2)) * sizes.sum() / simulated
    of_upper = _OF_MEMBERS * (total @ features).square().mean(0) + _OF_ROWS * of_rows

    dim = local.shape[-1]
    local, means = z[..., :dim], means[..., :dim]
    variance = ((local - means.mean(0)).square() * weights).sum(0).mean(0)
    features = moment_weights(local, means.mean(0), variance.sqrt()).nan_to_num()
    features = (features - (features * weights).sum(0).mean(0)) * weights / _DRAWS
    shifts = torch.einsum("kmbg,mbgj->kgj", own + (total[..., None] - expected)[:, None], features)
    # A group's mean follows the upper means, and its sd their sds.
    inherited = torch.cat([means.var(0) / variance * part.mean() for part in of_rows.chunk(2)], 1)
    direct = sizes[:, None] * term_count(z.shape[-1], 1) / simulated
    of_local = _OF_MEMBERS * shifts.square().mean(0) + _OF_ROWS * (inherited + direct)
    return of_upper.view(2, -1), of_local.unflatten(1, (2, dim)).transpose(0, 1)


def surrogate_variances(
    marginal: Marginal, members: Callable[[Tensor], Tensor], upper: Tensor, local: Tensor
) -> tuple[Tensor, Tensor]:
    """The squared errors, shaped as in `variances`, from the surrogates' misfit at these posterior draws."""
    upper, local = upper[:_DRAWS], local[:_DRAWS]
    exact = members(marginal.hierarchy.joined(upper, local)).mean(0)
    gaps = exact - marginal.surrogate(marginal.arguments(upper, local))
    gaps = (gaps - gaps.median(0).values).clamp(-_WILDEST, _WILDEST)
    features = moment_weights(local, local.mean(0), local.std(0)).nan_to_num()
    shifts = ((gaps - gaps.mean(0))[..., None] * features).mean(0)
    of_upper = error_from_deviations(gaps.sum(1)[None], upper).square()
    return of_upper.view(2, -1), shifts.square().unflatten(1, (2, -1)).transpose(0, 1)


def by_name(hierarchy: Hierarchy, of_upper: Tensor, of_local: Tensor) -> Tensor:
    """The `[2p]` errors in the order of the parameters' names, from the upper and the local variances.

    With a simplex, each parameter gets the largest error of its group.
    """
    each, count = hierarchy.joined(of_upper, of_local), len(hierarchy.single.map.names)
    each = each if each.shape[2] == count else each.amax(2, True).expand(-1, -1, count)
    return hierarchy.arranged(each).flatten().sqrt()
