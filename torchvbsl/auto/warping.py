"""Fitting the bend of each coordinate under which particles look most like a Gaussian mixture."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.auto.mixtures import Mixture, from_shares
from torchvbsl.problem.warp import Warp

_STEPS = 12
_LARGEST = 1.0


def fit_warp(points: Tensor, mixture: Mixture, tick: Callable[[], None]) -> Warp | None:
    """By the likelihood of `[n, p]` points, with their components held. None if chance explains the gain."""
    shares, (count, dim) = mixture.joint(points).softmax(0), points.shape
    (sd, mean), chance = torch.std_mean(points, 0), (2 * dim + 4) / count
    z = (points - mean) / sd
    # About what a bend can gain on one Gaussian. It spares most fits the search.
    if (
        len(shares) == 1
        and (z.pow(3).mean(0).square() / 12 + (z.pow(4).mean(0) - 3).square() / 48).sum() < chance
    ):
        return None
    raw = points.new_zeros(2, dim, requires_grad=True)

    def warp_of(values: Tensor) -> Warp:
        return Warp(mean, sd, *(_LARGEST * (values / _LARGEST).tanh()))

    def loss() -> Tensor:
        tick()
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
