"""The base of `CholeskyGaussian` and `NaturalGaussian`, which measure a step against the precision `C Cᵀ`."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvbsl.devices import Scalar, scalar
from torchvbsl.families.base import Whitened
from torchvbsl.families.gaussian import GaussianFamily
from torchvbsl.families.memo import remember


class FullCovarianceGaussian(GaussianFamily):
    """A Gaussian whose parameters are a vector and a matrix."""

    @abstractmethod
    def _whitened(self, for_vector: Tensor, for_matrix: Tensor) -> tuple[Tensor, Tensor]:
        """A direction's shift of the mean in sds, `[dim]`, and its relative change of the matrix."""

    @abstractmethod
    def _unwhitened(self, shift: Tensor, relative: Tensor) -> list[Tensor]:
        """The inverse of `_whitened`."""

    def whitened(self, direction: Sequence[Tensor]) -> Whitened:
        shift, relative = self._whitened(*direction)
        return shift, relative.diagonal(), relative.clone().fill_diagonal_(0)

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        relative = torch.diagonal_scatter(between, scale)
        direction = self._unwhitened(shift, relative)
        remember("_whitened", (self, *direction), (shift, relative))
        return direction


def covariance_kl(factor: Tensor, step: Tensor) -> Scalar:
    """KL(N(0, (L Lᵀ)⁻¹) || N(0, I)) for lower triangular `L = factor = I + step`."""
    # I - L⁻¹, in a form that keeps its digits when the step is small.
    change = torch.linalg.solve_triangular(factor, step, upper=False)
    return scalar((step.diagonal().log1p() - change.diagonal()).sum()) + 0.5 * scalar(change.square().sum())
