"""A Gaussian whose covariance is diagonal but for a few factors (Ong, Nott and Smith 2018)."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LowRankMultivariateNormal, kl_divergence

from torchvbsl.devices import Scalar, add_scaled, all_finite, scalar
from torchvbsl.families.base import StepKL, Whitened, within_edge
from torchvbsl.families.gaussian import Device, GaussianFamily, prototype
from torchvbsl.families.low_rank_geometry import FactorGeometry
from torchvbsl.families.memo import is_same, once_a_step

_SMALLEST_FACTOR = 0.2
"""The length at which a factor starts, since one of zero has no gradient."""


class LowRankGaussian(GaussianFamily):
    """A Gaussian with mean `loc` and covariance `D (I + U Uᵀ) D`: `D = 1 / |inverse_scale|`, `U = factor`.

    A step takes O(dim rank²) time and O(dim rank) memory. It starts at about N(0, I), or at the given mean
    and sds. `damping` holds back the steps of a weak factor, along which the Fisher matrix is singular.
    """

    def __init__(
        self,
        dim: int,
        rank: int = 5,
        loc: Tensor | None = None,
        scale: Tensor | float | None = None,
        *,
        damping: float = 0.1,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(dim)
        if isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1:
            raise ValueError(f"rank is the number of factors and must be at least 1, but is {rank!r}.")
        like = prototype([loc, scale], dtype, device)
        self.rank: int = min(int(rank), dim)
        self.damping: float = damping
        self.loc: Tensor = nn.Parameter(like.new_zeros(dim))
        self.inverse_scale: Tensor = nn.Parameter(like.new_ones(dim))
        self.factor: Tensor = nn.Parameter(like.new_zeros(dim, self.rank))
        self._latest: tuple[Tensor, FactorGeometry] | None = None
        self.reset(self.loc if loc is None else loc, self._sds(1.0 if scale is None else scale))

    def forward(self) -> LowRankMultivariateNormal:
        return _member(self.loc.clone(), self.inverse_scale, self.factor)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean `[dim]` and a dense square root `[dim, dim]` of the covariance."""
        inner = (self.factor @ self.factor.mT).double() + torch.eye(
            self.dim, dtype=torch.float64, device=self.loc.device
        )
        root = torch.linalg.cholesky_ex(inner).L.to(self.loc.dtype) / self.inverse_scale.abs()[:, None]
        return self.loc.clone(), root

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Takes this Gaussian's mean, sds and strongest correlations. A vector `scale_tril` is the sds."""
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(self.dim, self.rank, generator=generator, dtype=torch.float64, device="cpu")
        factor = _SMALLEST_FACTOR * torch.linalg.qr(noise).Q.to(self.loc.device)
        if torch.as_tensor(scale_tril).ndim == 1:
            sds = self._sds(scale_tril)
        else:
            root = self._scale_tril(scale_tril)
            sds = torch.linalg.vector_norm(root, dim=1)
            factor = _leading_factors(root / sds[:, None], factor)
        self._assign([self._vector("loc", loc), (1 + factor.square().sum(1)).sqrt() / sds, factor])

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        geometry, inverse = self._geometry(), self.inverse_scale.detach().double()
        by_loc, by_inverse, by_factor = (gradient.double() for gradient in gradients)
        stretch, change = geometry.solve(-inverse * by_inverse, by_factor)
        return [geometry.power(by_loc / inverse.abs(), 1.0) / inverse.abs(), -inverse * stretch, change]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        """A vector `[dim (2 + rank)]` that treats the scales as independent: nearly true for large `dim`."""
        geometry, (shift, stretch, _) = self._geometry(), self.whitened(direction)
        between = geometry.coordinates(stretch, direction[2].double())
        return torch.cat([shift, math.sqrt(2) * stretch * geometry.own_share, between.flatten()])

    def whitened(self, direction: Sequence[Tensor]) -> Whitened:
        geometry, inverse = self._geometry(), self.inverse_scale.detach().double()
        shift = geometry.power(direction[0] * inverse.abs(), -0.5)
        return shift, -direction[1] / inverse, direction[2] / geometry.marginal_sds

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        geometry, inverse = self._geometry(), self.inverse_scale.detach().double()
        return [geometry.power(shift, 0.5) / inverse.abs(), -inverse * scale, between * geometry.marginal_sds]

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return all_finite([*values, values[1].reciprocal().square(), values[2].square()])

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        return [stretch * direction[0], *direction[1:]]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        values = [parameter.detach().double() for parameter in self.parameters()]
        current = _member(*values)

        def kl(step_size: Scalar) -> Scalar:
            moved = [
                add_scaled(value, step_size, part) for value, part in zip(values, direction, strict=True)
            ]
            return scalar(kl_divergence(_member(*moved), current))

        return within_edge(direction[1] / values[1], kl)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, rank={self.rank}"

    @once_a_step
    def _geometry(self) -> FactorGeometry:
        factor = self.factor.detach().to(torch.float64, copy=True)
        if self._latest is None or not is_same(self._latest[0], factor):
            self._latest = factor, FactorGeometry(factor, self.damping)
        return self._latest[1]


class _LowRankNormal(LowRankMultivariateNormal):
    """torch's low-rank normal, without its wait for a Cholesky factor's status. A failure gives NaN."""

    def __init__(self, loc: Tensor, cov_factor: Tensor, cov_diag: Tensor) -> None:
        self.loc = loc
        self.cov_factor = self._unbroadcasted_cov_factor = cov_factor
        self.cov_diag = self._unbroadcasted_cov_diag = cov_diag
        capacitance = cov_factor.mT / cov_diag @ cov_factor
        capacitance.diagonal().add_(1)
        factor, failure = torch.linalg.cholesky_ex(capacitance)
        self._capacitance_tril = factor.masked_fill(failure.bool(), math.nan)
        Distribution.__init__(self, torch.Size(), loc.shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> LowRankMultivariateNormal:
        plain = LowRankMultivariateNormal(self.loc, self.cov_factor, self.cov_diag, validate_args=False)
        return plain.expand(batch_shape)


def _member(loc: Tensor, inverse_scale: Tensor, factor: Tensor) -> LowRankMultivariateNormal:
    scale = inverse_scale.abs().reciprocal()
    return _LowRankNormal(loc, scale[:, None] * factor, scale.square())


def _leading_factors(root: Tensor, weakest: Tensor) -> Tensor:
    """The loadings `U`, `[dim, rank]`, of the correlation `root rootᵀ`, by iterated principal factors."""
    correlation, rank = root @ root.mT, weakest.shape[1]
    unique = (1 / torch.linalg.inv(root).square().sum(0)).clamp_min(1e-6)
    for _ in range(20):
        values, axes = torch.linalg.eigh(correlation / unique.outer(unique).sqrt())
        strengths = (values[-rank:] - 1).clamp_min(0).sqrt()
        factor = (axes[:, -rank:] * strengths).where(strengths > _SMALLEST_FACTOR, weakest)
        unique = 1 / (1 + factor.square().sum(1))
    return factor
