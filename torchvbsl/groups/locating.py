"""Finding a hierarchical posterior under an emulator that is too dear to call at every step.

Two steps alternate. First the emulator is evaluated at points around each group's posterior, and a polynomial
*surrogate* is fitted to the values. Its quadratic part is the group's *site*, a Gaussian factor as in
expectation propagation. Then natural gradients move a Gaussian over the *upper* parameters, which belong to
no group, towards their posterior under the surrogates.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.surfaces import Surfaces, degree_within, term_count, weights_of
from torchvbsl.families import NaturalGaussian
from torchvbsl.gradients import LeastSquares
from torchvbsl.gradients.base import fixed_normals
from torchvbsl.groups.gaussians import Quadratics, times
from torchvbsl.groups.marginal import Marginal, Rule, Surrogate
from torchvbsl.optim import TrustRegion
from torchvbsl.priors.hierarchy import Hierarchy
from torchvbsl.priors.start import Start

_WIDENING = 1.4
_POINTS_A_TERM, _MOST_PAIRS, _TERMS = 3, 1.5e6, (35, 130)
"""A surrogate has as many terms, within `_TERMS`, as `_MOST_PAIRS` pairs of a point and a row can fix."""
_CHEAP_PAIRS, _MOST_POINTS = 100_000, 3000
"""With few observed rows a surrogate gets more points, up to these limits, to reach into the tails."""
_MOST_ROUGH_TURNS, _MOST_TURNS = 14, 20
_STEPS_A_TURN = 3
_LONGEST_MOVE, _PRECISION_RATIOS = 2.0, (0.25, 10.0)
"""The trust region of one group's site: in sds of its points, and in the change of its precision."""
_VISITS, _FAR_BETTER = 12, 10.0
_FARTHEST_PEAK = 12.0
"""The farthest that a site may peak, in sds of its points. With no peak it would make spreads infinite."""
_SETTLED_SHARE, _SETTLED_MOVE = 0.9, 0.5
_FARTHEST_DRAWS = 2.0
"""The limit on the mean square of a group's posterior draws, standardised by its surrogate's points."""


class Located(NamedTuple):
    """An approximate posterior: the marginal likelihood under the surrogates, and a Gaussian fitted to it."""

    marginal: Marginal
    q: Start
    """The Gaussian over the upper parameters."""
    deviations: Surfaces | None
    """How each member of the emulator differs from their mean. None if the search did not settle."""

    def upper_draws(self, count: int) -> Tensor:
        return self.q.loc + fixed_normals(count, len(self.q.loc)).to(self.q.loc.device) @ self.q.scale_tril.T


def locate(
    hierarchy: Hierarchy,
    members: Callable[[Tensor], Tensor],
    q: Start,
    sites: Quadratics | None,
    generator: torch.Generator,
    poll: Callable[[], None],
) -> Located:
    """Finds the posterior, starting from an earlier round's Gaussian `q` and `sites`.

    `members` maps `[B, G, dim]` coordinates to each ensemble member's `[K, B, G]` log-likelihoods.
    """
    dim = len(hierarchy.local) + hierarchy.shared(q.loc[None]).shape[1]
    is_near, blank = sites is not None, q.loc.new_zeros(hierarchy.count, dim, dim)
    now = Located(Marginal(hierarchy, Surrogate(sites or Quadratics(blank[:, 0], blank)), poll), q, None)
    rows = len(hierarchy.groups.of_rows)
    terms = min(max(_MOST_PAIRS / _POINTS_A_TERM / rows, _TERMS[0]), _TERMS[1])
    for turn in range(_MOST_TURNS):
        degree = degree_within(dim, terms) if is_near else 2
        count = max(16 + _POINTS_A_TERM * term_count(dim, degree), min(_CHEAP_PAIRS // rows, _MOST_POINTS))
        upper, local = _points(now, count, generator)
        values, z = members(hierarchy.joined(upper, local)), now.marginal.arguments(upper, local)
        heights = values.mean(0)
        weights = weights_of(heights)
        sites, trusted = _updated(now.marginal.surrogate.sites, Surfaces(z, heights[None], weights, 2))
        donors = _better_places(hierarchy, members, upper, local, heights, generator)
        if (donors != torch.arange(len(donors), device=donors.device)).any():
            sites, trusted = Quadratics(*(part[donors] for part in sites)), 0.0
        was_near, is_near = is_near, trusted > _SETTLED_SHARE * (turn < _MOST_ROUGH_TURNS)
        remainder = deviations = peaks = None
        if was_near and is_near:
            rest = torch.cat([(heights - sites(z))[None], values - heights])
            levels = rest.median(1).values
            rest, peaks = rest - levels[:, None], heights.amax(0) - levels[0]
            remainder, deviations = (Surfaces(z, part, weights, degree) for part in (rest[:1], rest[1:]))
        marginal = Marginal(hierarchy, Surrogate(sites, remainder, peaks), poll)
        before, now = now.q, Located(marginal, _climbed(marginal, now.q), deviations)
        sds = [start.scale_tril.norm(dim=1) for start in (before, now.q)]
        moves = torch.cat([(now.q.loc - before.loc) / sds[1], 2 * (sds[1] / sds[0]).log()]).abs()
        if remainder is not None and moves.max() < _SETTLED_MOVE and _stays_among(now, local):
            return now
    return now._replace(deviations=None)


def _better_places(
    hierarchy: Hierarchy,
    members: Callable[[Tensor], Tensor],
    upper: Tensor,
    local: Tensor,
    heights: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """`[G]`: for each group, another at whose points it fits far better than at its own, or else itself.

    A group that takes over the other's site escapes a false optimum.
    """
    others = torch.randint(hierarchy.count, (_VISITS, hierarchy.count), generator=generator, device="cpu").to(
        local.device
    )
    visits = local[:_VISITS].take_along_dim(others[..., None], 1)
    away = members(hierarchy.joined(upper[:_VISITS], visits)).mean(0) + hierarchy.log_prob(
        upper[:_VISITS], visits
    )
    best, places = away.nan_to_num(-torch.inf).max(0)
    at_home = (heights + hierarchy.log_prob(upper, local)).nan_to_num(-torch.inf).amax(0)
    own = torch.arange(hierarchy.count, device=local.device)
    return others[places, own].where(best > at_home + _FAR_BETTER, own)


def _stays_among(now: Located, local: Tensor) -> bool:
    """Whether every group's posterior lies well within the `[M, G, k]` points of its surrogate."""
    draws = now.marginal.sample(now.upper_draws(32), quick_rule(now.marginal))
    sd, mean = torch.std_mean(local, 0)
    return bool((((draws - mean) / sd).square().mean(0) < _FARTHEST_DRAWS).all())


def quick_rule(marginal: Marginal) -> Rule:
    """A cheap rule of integration, for the search. It is exact where the integrands are Gaussian."""
    if marginal.is_gaussian and marginal.surrogate.remainder is None:
        return Rule(2, 0)
    return Rule(8, 2 if marginal.hierarchy.count < 100 or not marginal.is_gaussian else 1)


def _points(now: Located, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The upper and local coordinates at which to fit the surrogates, spread wider than the posterior.

    One group says little of a shared parameter, so those are spread further, up to about the prior's width.
    """
    hierarchy, (loc, scale_tril) = now.marginal.hierarchy, now.q
    factors = (_WIDENING / scale_tril.norm(dim=1)).clamp(1, max(_WIDENING, hierarchy.count**0.25))
    factors = factors.where(torch.isin(hierarchy.upper, hierarchy.read), 1.0)
    upper = loc + factors * (now.upper_draws(count) - loc)
    shape = count, hierarchy.count, len(hierarchy.local)
    z = torch.randn(shape, generator=generator, dtype=loc.dtype, device="cpu").to(loc.device)
    local = now.marginal.conditionals(upper, quick_rule(now.marginal).steps).colour(_WIDENING * z)
    # A heavy tail of the hyperparameters would leave a few points to rule the fit.
    low, middle, high = local.nan_to_num().sort(0).values[[count // 6, count // 2, -1 - count // 6]]
    return upper, local.nan_to_num().clamp(middle - 2.5 * (high - low), middle + 2.5 * (high - low))


def _updated(sites: Quadratics, fitted: Surfaces) -> tuple[Quadratics, float]:
    """The sites after a step to the `fitted` quadratics, and the share of groups whose step was whole."""
    (slope, curvature), whitener, centre = fitted.quadratic(), fitted.whitener, fitted.centre
    sizes, axes = torch.linalg.eigh(-curvature)
    sizes = sizes.maximum(times(axes.mT, slope).abs() / _FARTHEST_PEAK)
    precision, root = (axes * sizes[:, None]) @ axes.mT, torch.linalg.inv(whitener)
    pull = slope - times(root.mT, sites.linear - times(sites.precision, centre))
    changes, axes = torch.linalg.eigh(precision - root.mT @ sites.precision @ root)
    steps = 0.7 ** torch.arange(96, device=slope.device).to(slope)[:, None, None]
    ratios = 1 + steps * changes / _WIDENING**2
    moves = (steps * times(axes.mT, pull) / ratios / _WIDENING**2).norm(dim=2)
    within = (moves < _LONGEST_MOVE) & (ratios == ratios.clamp(*_PRECISION_RATIOS)).all(2)
    step = (steps[..., 0] * within).amax(0)
    precision = whitener.mT @ precision @ whitener
    linear = times(whitener.mT, slope) + times(precision, centre)
    moved = Quadratics(
        sites.linear.lerp(linear, step[:, None]), sites.precision.lerp(precision, step[:, None, None])
    )
    return moved, float((step == 1).double().mean())


def _climbed(marginal: Marginal, start: Start) -> Start:
    """The Gaussian over the upper parameters after a few natural-gradient steps on the lower bound."""
    prior, rule, dim = marginal.hierarchy.top, quick_rule(marginal), len(start.loc)
    q, gradient = NaturalGaussian(dim, *start), LeastSquares()
    gradient.expect_noise(False)
    optimizer = TrustRegion(q, 1 + dim / 2)
    for _ in range(_STEPS_A_TURN):
        upper = gradient.draw(q, 32 + 4 * term_count(dim, 2))
        heights = prior.log_prob(upper) + marginal(upper, rule)
        if heights.isfinite().any():
            optimizer.zero_grad()
            with torch.enable_grad():
                gradient.loss(q, upper, _softened(heights, dim)).backward()
            optimizer.step()
    loc, root = q.moments()
    return Start(loc, torch.linalg.cholesky(root @ root.T))


def _softened(heights: Tensor, dim: int) -> Tensor:
    """The log densities with the lowest drawn in, since a spread's steep tail would dominate a regression."""
    gaps = heights.max() - heights
    gaps = gaps.clamp_max(gaps[gaps.isfinite()].max() + 1)
    knee = gaps.median() + dim
    return -gaps.minimum(knee) * (1 + (gaps / knee).clamp_min(1).log())
