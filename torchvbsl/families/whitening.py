"""The coordinates `z` in which `q` is standard normal, where gradients are well conditioned."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.families.skewed_normal import SkewedNormal


class Whitening:
    """The map `theta = loc + scale z`, frozen at a family's present `moments()`. `color` applies it."""

    remainder: Callable[[Tensor, Tensor], Tensor] | None = None
    """None, since a Gaussian's scores are quadratic in `z` and `loss` covers the whole gradient."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self._live = loc.double(), scale.double()
        self.loc, self.scale = (moment.detach() for moment in self._live)
        self.diagonal = self.scale.ndim == 1
        self.arguments = [self.loc.clone(), self.scale.clone()]

    def color(self, z: Tensor) -> Tensor:
        return self.loc + (z * self.scale if self.diagonal else z @ self.scale.T)

    def whiten(self, theta: Tensor) -> Tensor:
        residual = theta.double() - self.loc
        return residual / self.scale if self.diagonal else _solve(self.scale, residual.T).T

    def log_prob(self, z: Tensor) -> Tensor:
        """`log q(theta)` at the `theta` that `z` stands for."""
        log_det = self.scale.abs().log().sum() if self.diagonal else torch.linalg.slogdet(self.scale)[1]
        return -0.5 * (z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi)) - log_det

    def loss(self, bound: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """A scalar whose value is `-bound` and whose gradient is minus that of the lower bound.

        With `f = log joint - log q`, `slope` is `E[f z]` and `curvature` is `E[f (z zᵀ - I)]`, or its
        diagonal for a diagonal family.
        """
        if self.diagonal:
            by_loc, by_scale = slope / self.scale, curvature / self.scale
        else:
            both = _solve(self.scale.T, torch.cat([slope[:, None], curvature], 1))
            by_loc, by_scale = both[:, 0], both[:, 1:]
        loc, scale = self._live
        return -bound - (by_loc * (loc - self.loc)).sum() - (by_scale * (scale - self.scale)).sum()


class SkewedWhitening:
    """The counterpart of `Whitening` for a `SkewedNormal`, whose scores are not all quadratic in `z`."""

    diagonal = False

    def __init__(self, *arguments: Tensor) -> None:
        self._live = [argument.double() for argument in arguments]
        self.arguments = [argument.detach().clone() for argument in self._live]
        self._frozen = SkewedNormal(*self.arguments)
        self.loc = self._frozen.loc

    def color(self, z: Tensor) -> Tensor:
        return self._frozen.color(z)

    def whiten(self, theta: Tensor) -> Tensor:
        return self._frozen.whiten(theta.double())

    def log_prob(self, z: Tensor) -> Tensor:
        return self._frozen.log_prob(self.color(z))

    def loss(self, bound: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """The loss for the part of `f` that is quadratic in `z`. Add `remainder` for the rest."""
        mean, products = SkewedNormal(*self._live).moments_whitened_by(self._frozen)
        gain = slope @ mean + 0.5 * (curvature * products).sum()
        return -bound - (gain - gain.detach())

    def remainder(self, theta: Tensor, weights: Tensor) -> Tensor:
        """A scalar of value zero whose gradient is minus the weighted sum of the draws' scores."""
        gain = weights @ SkewedNormal(*self._live).log_prob(theta.double())
        return gain.detach() - gain


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result
