"""A multivariate normal that works from a triangular factor of its precision."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.distributions.utils import lazy_property

LOG_TWO_PI = math.log(2 * math.pi)


def invert_tril(factor: Tensor) -> Tensor:
    """The inverse of a lower triangular `[p, p]` matrix."""
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def tril_of_inverse(factor: Tensor) -> Tensor:
    """The Cholesky factor of a matrix's inverse, from a lower triangular factor of the matrix.

    It uses a QR decomposition, since forming either matrix would square the condition number.
    """
    upper = torch.linalg.qr(invert_tril(factor.double())).R
    return (upper.mT * upper.diagonal().sign()).to(factor.dtype)


class PrecisionNormal(MultivariateNormal):
    """`MultivariateNormal` with precision `C Cᵀ`, for a lower triangular `C` with any signs on its diagonal.

    Draws, densities and the entropy use `C` as it is, in O(p²). The covariance's factor, which costs O(p³),
    is computed when something asks for it.
    """

    def __init__(self, loc: Tensor, precision_tril: Tensor) -> None:
        self.loc = loc
        self.precision_tril = precision_tril
        Distribution.__init__(self, torch.Size(), loc.shape, validate_args=False)

    @lazy_property
    def _unbroadcasted_scale_tril(self) -> Tensor:  # type: ignore[override]
        return tril_of_inverse(self.precision_tril)

    @lazy_property
    def precision_matrix(self) -> Tensor:  # type: ignore[override]
        return self.precision_tril @ self.precision_tril.mT

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> MultivariateNormal:
        plain = MultivariateNormal(self.loc, scale_tril=self._unbroadcasted_scale_tril, validate_args=False)
        return plain.expand(batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, len(self.loc))
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device).view(-1, len(self.loc))
        offset = torch.linalg.solve_triangular(self.precision_tril, noise, upper=False, left=False)
        return self.loc + offset.reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape [..., {len(self.loc)}], but has {list(value.shape)}.")
        residual = value - self.loc
        whitened = residual @ self.precision_tril.to(residual.dtype)
        return self._log_peak() - 0.5 * whitened.square().sum(-1)

    def entropy(self) -> Tensor:
        return 0.5 * len(self.loc) - self._log_peak()

    def _log_peak(self) -> Tensor:
        return self.precision_tril.diagonal().abs().log().sum() - 0.5 * len(self.loc) * LOG_TWO_PI
