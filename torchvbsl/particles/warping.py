"""Fitting a Gaussian mixture to particles, in the warped coordinates where they look most like one.

A *warp* bends each coordinate by a sinh-arcsinh map (Jones and Pewsey 2009), for skew and heavy tails. An
*edge* is a further map, for a density that stays above zero at a bound. `priors/warp.py` defines both.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchvbsl.particles.mixtures import Mixture, fit_mixture, from_shares
from torchvbsl.priors.parameter_map import ParameterMap
from torchvbsl.priors.warp import Edges, Warp

_STEPS = 12
_LARGEST = 1.0
WORTHWHILE = 0.005
"""The final mixture gets another component if that gains this many nats a draw."""
_LINEAR = 20.0
"""This far below zero, a softplus equals an exponential."""
_NATS_FOR_AN_EDGE = 6.0
"""The least gain in the points' total log-likelihood for which an edge is used. Chance gives less."""


def bent_mixture(
    draws: Tensor, mapping: ParameterMap, most: int, poll: Callable[[], None]
) -> tuple[Mixture, Warp | None]:
    """A mixture fitted to the draws in warped coordinates, and the warp, if one is needed.

    The warp is fitted under a coarse mixture, since many small components would do its work for it.
    """
    edges = fit_edges(draws[:4096], mapping)
    draws = draws if edges is None else edges.inverse(draws)
    coarse = fit_mixture(draws[:2048], most, 0.05 * max(1, draws.shape[1] / 2), poll)
    warp = fit_warp(draws[:4096], coarse, poll)
    mixture = fit_mixture(draws if warp is None else warp.inverse(draws), most, WORTHWHILE, poll)
    if edges is not None:
        warp = (warp or Warp.identity(draws[0]))._replace(edges=torch.stack(edges))
    return mixture, warp


def fit_edges(points: Tensor, mapping: ParameterMap) -> Edges | None:
    """For each coordinate of `[n, p]` points, the edge that makes it most like a normal, if one does.

    The edge may be at either end, of a range or of a half-line.
    """
    if not (mapping.lower.isfinite() | mapping.upper.isfinite()).any():
        return None
    zeros, options = torch.zeros_like(mapping.loc), []
    for side in (1, -1):
        slope = side * mapping.scale
        for origin in (side * mapping.loc, -_LINEAR - (slope * points).amax(0)):
            options.append(Edges(origin, slope, -1 / logsigmoid(-origin - slope * points).mean(0)))
    losses = [points.std(0).log() - _NATS_FOR_AN_EDGE / len(points)]
    for edges in options:
        v = edges.inverse(points)
        losses.append(v.std(0).log() + edges.log_slopes(v).mean(0))
    best = torch.stack(losses).nan_to_num(torch.inf, torch.inf, torch.inf).argmin(0)
    fields = torch.stack([torch.stack(edges) for edges in (Edges(zeros, zeros, zeros + 1), *options)])
    return Edges(*fields.take_along_dim(best[None, None], 0)[0]) if best.any() else None


def fit_warp(points: Tensor, mixture: Mixture, poll: Callable[[], None]) -> Warp | None:
    """The warp that maximises the likelihood of `[n, p]` points, each keeping its shares in `mixture`.

    Returns None if chance explains the gain.
    """
    shares, (count, dim) = mixture.joint(points).softmax(0), points.shape
    (sd, mean), chance = torch.std_mean(points, 0), (2 * dim + 4) / count
    z = (points - mean) / sd
    # Skew and kurtosis show about what a warp can gain on one Gaussian, which spares most fits the search.
    if (
        len(shares) == 1
        and (z.pow(3).mean(0).square() / 12 + (z.pow(4).mean(0) - 3).square() / 48).sum() < chance
    ):
        return None
    raw = points.new_zeros(2, dim, requires_grad=True)

    def warp_of(values: Tensor) -> Warp:
        return Warp(mean, sd, *(_LARGEST * (values / _LARGEST).tanh()))

    def loss() -> Tensor:
        poll()
        raw.grad, warp = None, warp_of(raw)
        bent = warp.inverse(points)
        fitted = from_shares(bent, shares)
        spread = fitted.log_weights.exp() @ fitted.scale_trils.diagonal(dim1=1, dim2=2).log().sum(1)
        # The ridge holds a bend back that the components could make just as well.
        value = spread + warp.log_abs_det(bent).mean() + 10 * raw.square().sum() / count
        value.backward()
        return value.detach()

    with torch.enable_grad():
        optimizer = torch.optim.LBFGS(
            [raw], max_iter=_STEPS, tolerance_change=1e-4, line_search_fn="strong_wolfe"
        )
        gain = optimizer.step(loss) - loss()
    return warp_of(raw.detach()) if gain > chance else None
