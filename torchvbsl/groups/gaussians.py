"""Many small Gaussians at once, and Newton's method for fitting them to a log density."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_STEP = 1.5
"""Finite differences span this many sds, so that they see the bulk of a density and not only its peak."""
_LONGEST_MOVE, _LEAST_PRECISION = 3.0, 0.1
"""The limits of one Newton step, in the sds and the precision of the Gaussian that it starts from."""


class Quadratics(NamedTuple):
    """A batch of functions `linear · z - z · precision z / 2`, with `[..., d]` and `[..., d, d]` fields."""

    linear: Tensor
    precision: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return ((self.linear - times(self.precision, z) / 2) * z).sum(-1)

    def plus(self, other: "Quadratics") -> "Quadratics":
        return Quadratics(self.linear + other.linear, self.precision + other.precision)

    def given(self, last: Tensor) -> "Quadratics":
        """These quadratics as functions of their first variables, with the `[..., s]` last ones fixed."""
        first = self.linear.shape[-1] - last.shape[-1]
        linear = self.linear[..., :first] - times(self.precision[..., :first, first:], last)
        return Quadratics(linear, self.precision[..., :first, :first])

    def normalised(self) -> "Gaussians":
        """The Gaussians whose log densities these quadratics are, up to constants."""
        root = _inverse_root(self.precision)[0]
        return Gaussians(times(root, times(root.mT, self.linear)), root)


class Gaussians(NamedTuple):
    """A batch of Gaussians, with `[..., d]` means and `[..., d, d]` roots."""

    loc: Tensor
    root: Tensor
    """An upper triangular square root of each covariance."""

    def colour(self, z: Tensor) -> Tensor:
        return self.loc + times(self.root, z)

    @property
    def log_volume(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def refined(self, log_density: Callable[[Tensor], Tensor]) -> "Gaussians":
        """The Gaussians after one Newton step on `log_density`. With no peak, a covariance is kept."""
        slope, precision = differences(log_density, self)
        identity = torch.eye(slope.shape[-1]).to(slope)
        is_peaked = slope.isfinite().all(-1) & _inverse_root(precision - _LEAST_PRECISION * identity)[1]
        root = _inverse_root(precision.where(is_peaked[..., None, None], identity))[0]
        move = times(root, times(root.mT, slope.nan_to_num(0.0, 0.0, 0.0)))
        move = move * (_LONGEST_MOVE / move.norm(dim=-1, keepdim=True)).clamp_max(1)
        return Gaussians(self.colour(move), (self.root[..., None] * root[..., None, :, :]).sum(-2))


def differences(log_density: Callable[[Tensor], Tensor], around: Gaussians) -> Quadratics:
    """Quadratics fitted by finite differences to `log_density`, in the whitened coordinates of `around`.

    `log_density` maps `[n, ..., d]` to `[n, ...]`.
    """
    dim = around.loc.shape[-1]
    axes, (first, second) = (
        torch.eye(dim).to(around.loc),
        torch.triu_indices(dim, dim, 1, device=around.loc.device),
    )
    steps = _STEP * torch.cat([axes, (axes[first] + axes[second]) / 2**0.5])
    steps = torch.cat([0 * steps[:1], steps, -steps]).view(-1, *[1] * (around.loc.ndim - 1), dim)
    heights = log_density(around.colour(steps)).movedim(0, -1)
    up, down = (heights[..., 1:] - heights[..., :1]).chunk(2, -1)
    bends = -(up + down) / _STEP**2
    precision = bends[..., :dim].diag_embed()
    precision[..., first, second] = bends[..., dim:] - (bends[..., first] + bends[..., second]) / 2
    precision[..., second, first] = precision[..., first, second]
    return Quadratics((up - down)[..., :dim] / (2 * _STEP), precision)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrix-vector products. For such small matrices a sum over columns is far quicker than `matmul`."""
    total = matrices[..., :0].sum(-1)
    for column in range(vectors.shape[-1]):
        total = total.addcmul(matrices[..., column], vectors[..., column, None])
    return total


def _inverse_root(precision: Tensor) -> tuple[Tensor, Tensor]:
    """An upper triangular root of each inverse, and whether the precision was positive definite."""
    factor, failed = torch.linalg.cholesky_ex(precision)
    identity = torch.eye(precision.shape[-1]).to(precision)
    return torch.linalg.solve_triangular(factor.mT, identity, upper=True), (
        failed == 0
    ) & factor.isfinite().all((-2, -1))
