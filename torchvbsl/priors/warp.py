"""A monotone map of each unconstrained coordinate, which lets a Gaussian follow skew, heavy tails and bounds.

`Warp` is the sinh-arcsinh transformation (Jones and Pewsey 2009), and `Edges` may follow it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr, ndtri

from torchvbsl.likelihoods.gaussian import LOG_2PI

_DEEP = 600.0
"""The negative log probability of a tail beyond which an asymptotic formula is used, to avoid underflow."""


class Edges(NamedTuple):
    """Gives coordinates the tail of a density that stays above zero at a bound. Each field is `[p]`.

    A standard normal `v` becomes the `x` for which `rate · softplus(origin + slope · x)` is a standard
    exponential. Behind a sigmoid that is a beta distribution with one shape of 1: flat for a rate of 1, and
    piled up at a bound for more. A coordinate whose slope is zero stays as it is.
    """

    origin: Tensor
    slope: Tensor
    rate: Tensor

    def forward(self, v: Tensor) -> Tensor:
        return ((self._logit(v) - self.origin) / self._slope).where(self.slope != 0, v)

    def inverse(self, x: Tensor) -> Tensor:
        hazard = (-self.rate * logsigmoid(-self.origin - self.slope * x)).clamp_min(1e-300)
        v = ndtri(-(-hazard.clamp_max(1)).expm1()).where(hazard < 1, -ndtri((-hazard.clamp(1, _DEEP)).exp()))
        deep = hazard.clamp_min(_DEEP)
        v = v.where(hazard < _DEEP, (2 * deep - (4 * math.pi * deep).log()).sqrt())
        return v.where(self.slope != 0, x)

    def log_slopes(self, v: Tensor) -> Tensor:
        """The log derivative of `forward` in each coordinate."""
        log_hazard_rate = -v.square() / 2 - LOG_2PI / 2 - log_ndtr(-v)
        slopes = log_hazard_rate - (self.rate * self._slope.abs()).log() - logsigmoid(self._logit(v))
        return slopes.where(self.slope != 0, 0.0)

    @property
    def _slope(self) -> Tensor:
        return self.slope.where(self.slope != 0, 1.0)

    def _logit(self, v: Tensor) -> Tensor:
        softplus = (-log_ndtr(-v) / self.rate).clamp_min(1e-300)
        return softplus + (-(-softplus).expm1()).log()


class Warp(NamedTuple):
    """The map `v = loc + 2 · scale · sinh((asinh(y / 2) + skew) · exp(log_tail))`. Each field is `[p]`."""

    loc: Tensor
    scale: Tensor
    skew: Tensor
    log_tail: Tensor
    edges: Tensor | None = None
    """The `[3, p]` fields of an `Edges`, through which `v` then passes."""

    @classmethod
    def identity(cls, like: Tensor) -> "Warp":
        zeros = torch.zeros_like(like)
        return cls(zeros, zeros + 1, zeros, zeros)

    def forward(self, y: Tensor) -> Tensor:
        return self._bent(y) if self.edges is None else Edges(*self.edges).forward(self._bent(y))

    def inverse(self, x: Tensor) -> Tensor:
        v = x if self.edges is None else Edges(*self.edges).inverse(x)
        return 2 * (((v - self.loc) / (2 * self.scale)).asinh() * (-self.log_tail).exp() - self.skew).sinh()

    def log_abs_det(self, y: Tensor) -> Tensor:
        """The log determinant of the Jacobian of `forward`: `[B, p]` to `[B]`."""
        slopes = self._inner(y).cosh().log() - (y / 2).square().log1p() / 2
        if self.edges is not None:
            slopes = slopes + Edges(*self.edges).log_slopes(self._bent(y))
        return (slopes + self.log_tail + self.scale.log()).sum(-1)

    def _bent(self, y: Tensor) -> Tensor:
        return self.loc + 2 * self.scale * self._inner(y).sinh()

    def _inner(self, y: Tensor) -> Tensor:
        return ((y / 2).asinh() + self.skew) * self.log_tail.exp()
