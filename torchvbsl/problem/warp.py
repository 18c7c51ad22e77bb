"""A bend of each unconstrained coordinate, which lets a Gaussian follow skew and heavy tails."""

from typing import NamedTuple

from torch import Tensor


class Warp(NamedTuple):
    """`x = loc + scale · sinh((asinh(y / 2) + skew) · exp(log_tail)) · 2`, with each field `[p]`."""

    loc: Tensor
    scale: Tensor
    skew: Tensor
    log_tail: Tensor

    def forward(self, y: Tensor) -> Tensor:
        return self.loc + 2 * self.scale * self._inner(y).sinh()

    def inverse(self, x: Tensor) -> Tensor:
        return 2 * (((x - self.loc) / (2 * self.scale)).asinh() * (-self.log_tail).exp() - self.skew).sinh()

    def log_abs_det(self, y: Tensor) -> Tensor:
        """Of `forward`: `[B, p]` to `[B]`."""
        slopes = self._inner(y).cosh().log() - (y / 2).square().log1p() / 2
        return (slopes + self.log_tail + self.scale.log()).sum(-1)

    def _inner(self, y: Tensor) -> Tensor:
        return ((y / 2).asinh() + self.skew) * self.log_tail.exp()
