"""The likelihood of the *upper* parameters, which belong to no group, with the *local* ones integrated out.

    p(data | upper) = Π_g ∫ p(local | upper) L_g(local, shared) d local

`L_g` is group g's likelihood, and `shared` are the upper parameters that the simulator reads. Each integral
is by importance sampling from a Gaussian that follows the integrand at that value of the upper parameters
(Tan 2021). So no funnel arises, whether the groups are alike or far apart.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.surfaces import Surfaces
from torchvbsl.gradients.base import standard_normal
from torchvbsl.groups.gaussians import Gaussians, Quadratics, differences
from torchvbsl.priors.hierarchy import Hierarchy

_POINTS_IN_CACHE = 2**15
_PRIOR_DRAWS = 32
_WIDENING = 1.15


class Rule(NamedTuple):
    """A rule of integration: how many importance draws, or *nodes*, each group gets, and from where."""

    nodes: int
    steps: int
    """The number of Newton steps that fit the Gaussian from which the nodes are drawn."""
    seed: int = 0


class Surrogate(NamedTuple):
    """Each group's log-likelihood, as a cheap function of its local and the shared parameters."""

    sites: Quadratics
    """Each group's *site*: the quadratic part of its log-likelihood."""
    remainder: Surfaces | None = None
    """Polynomials for the part of each log-likelihood that the sites miss."""
    peaks: Tensor | None = None
    """`[G]`: each group's highest log-likelihood among the points that the surrogate was fitted to."""

    def __call__(self, z: Tensor) -> Tensor:
        """The log-likelihoods, `[..., G, d]` to `[..., G]`, reflected down where a polynomial overshoots.

        The more variables there are, the further the true peak may rise above `peaks`.
        """
        if self.remainder is None or self.peaks is None:
            return self.sites(z)
        total = self.sites(z) + self.remainder(z.flatten(0, -3))[0].view(z.shape[:-1])
        return total - 2 * (total - self.peaks - max(1, z.shape[-1] / 2)).clamp_min(0)


class Nodes(NamedTuple):
    """An importance sample of `m` nodes for each of `B` values of the upper parameters and `G` groups."""

    local: Tensor
    """`[m, B, G, k]`: the nodes' local coordinates."""
    log_weights: Tensor
    """`[m, B, G]`: the nodes' unnormalised log weights."""


class Marginal:
    """The marginal likelihood under a surrogate. Its methods take `[B, upper]` unconstrained coordinates."""

    def __init__(self, hierarchy: Hierarchy, surrogate: Surrogate, poll: Callable[[], None]) -> None:
        self.hierarchy, self.surrogate, self._poll = hierarchy, surrogate, poll
        self._dim, self.is_gaussian = len(hierarchy.local), _is_gaussian(hierarchy)
        """Whether each group's prior is Gaussian in the unconstrained coordinates."""

    def __call__(self, upper: Tensor, rule: Rule) -> Tensor:
        """The `[B]` log-likelihoods, up to a constant. Fixed nodes make them smooth in `upper`."""
        z = self._even_normals(rule)
        totals = [
            self._nodes(part, z, rule).log_weights.logsumexp(0).sum(1) for part in self._parts(upper, rule)
        ]
        return torch.cat(totals).nan_to_num(-math.inf, -math.inf, -math.inf)

    def nodes(self, upper: Tensor, rule: Rule) -> Nodes:
        """A weighted sample of each group given the upper parameters."""
        z = self._even_normals(rule)
        parts = [self._nodes(part, z, rule) for part in self._parts(upper, rule)]
        return Nodes(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))

    def sample(self, upper: Tensor, rule: Rule) -> Tensor:
        """`[B, G, k]` local draws, each picked by weight from a set of nodes of its own."""
        generator, picks = torch.Generator().manual_seed(rule.seed), []
        for part in self._parts(upper, rule):
            shape = rule.nodes, len(part), self.hierarchy.count
            z = torch.randn(*shape, self._dim, generator=generator, dtype=torch.float32, device="cpu")
            local, log_weights = self._nodes(part, z.to(upper), rule)
            noise = torch.empty(shape, device="cpu").exponential_(generator=generator).log().to(upper)
            picks.append(local.take_along_dim((log_weights - noise).argmax(0)[None, ..., None], 0)[0])
        return torch.cat(picks)

    def conditionals(self, upper: Tensor, steps: int) -> Gaussians:
        """`[B, G]` Gaussians that follow each group's posterior given the upper parameters."""
        return self._integrands(upper, steps)[0]

    def arguments(self, upper: Tensor, local: Tensor) -> Tensor:
        """The surrogate's `[..., B, G, d]` arguments: the local coordinates, then the shared ones."""
        return torch.cat([local, self.hierarchy.shared(upper)[:, None].expand(*local.shape[:-1], -1)], -1)

    def _parts(self, upper: Tensor, rule: Rule) -> tuple[Tensor, ...]:
        return upper.split(max(1, _POINTS_IN_CACHE // (max(rule.nodes, 8) * self.hierarchy.count)))

    def _nodes(self, upper: Tensor, z: Tensor, rule: Rule) -> Nodes:
        self._poll()
        q, log_density = self._integrands(upper, rule.steps)
        local = q.colour(z * (_WIDENING if rule.steps else 1.0))
        log_weights = log_density(local) + q.log_volume + z.square().sum(-1) / 2
        return Nodes(local, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf))

    def _integrands(self, upper: Tensor, steps: int) -> tuple[Gaussians, Callable[[Tensor], Tensor]]:
        hierarchy = self.hierarchy
        prior = _exact_prior(hierarchy, upper) if self.is_gaussian else _rough_prior(hierarchy, upper)
        log_prior = partial(_log_normal, prior) if self.is_gaussian else partial(hierarchy.log_prob, upper)

        def log_density(local: Tensor) -> Tensor:
            return log_prior(local) + self.surrogate(self.arguments(upper, local))

        q = prior.plus(self.surrogate.sites.given(hierarchy.shared(upper)[:, None])).normalised()
        for _ in range(steps):
            q = q.refined(log_density)
        return q, log_density

    def _even_normals(self, rule: Rule) -> Tensor:
        """`[m, 1, G, k]` mirrored Sobol points. Each group's are shifted, so that their errors cancel."""
        generator = torch.Generator().manual_seed(rule.seed)
        points = torch.special.ndtr(standard_normal(rule.nodes // 2, self._dim, True, generator))
        shifts = torch.rand(
            self.hierarchy.count, self._dim, generator=generator, dtype=points.dtype, device="cpu"
        )
        z = torch.special.ndtri(((points[:, None, None] + shifts) % 1).clamp(1e-9, 1 - 1e-9))
        return torch.cat([z, -z]).to(self.hierarchy.single.device)


def _exact_prior(hierarchy: Hierarchy, upper: Tensor) -> Quadratics:
    """Each group's log prior given `upper`, as a quadratic. It is exact if that prior is Gaussian."""
    dim = len(hierarchy.local)
    standard = Gaussians(
        upper.new_zeros(len(upper), hierarchy.distinct_groups, dim), torch.eye(dim).to(upper)
    )
    return differences(partial(hierarchy.log_prob, upper), standard)


def _rough_prior(hierarchy: Hierarchy, upper: Tensor) -> Quadratics:
    """A Gaussian stand-in for each group's prior, from quartiles, which a heavy tail does not upset."""
    draws = hierarchy.sample(upper.expand(_PRIOR_DRAWS, -1, -1), hierarchy.distinct_groups, 0).sort(0).values
    low, high = draws[_PRIOR_DRAWS // 4], draws[-1 - _PRIOR_DRAWS // 4]
    precision = (high - low).clamp(1e-12, 1e6).pow(-2)
    return Quadratics((low + high) / 2 * precision, precision.diag_embed())


def _log_normal(prior: Quadratics, local: Tensor) -> Tensor:
    own = prior.normalised()
    return Quadratics(0 * prior.linear, prior.precision)(local - own.loc) - own.log_volume


def _is_gaussian(hierarchy: Hierarchy) -> bool:
    upper = hierarchy.top.sample(4, 0).clamp(-1, 1)
    local = hierarchy.sample(upper.expand(8, -1, -1), hierarchy.distinct_groups, 0)
    gaps = hierarchy.log_prob(upper, local) - _log_normal(_exact_prior(hierarchy, upper), local)
    return bool(gaps.std() < 1e-4)
