"""A Gaussian with independent coordinates, in O(p) time and memory."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal

from torchvbsl.devices import Scalar, all_finite, scalar
from torchvbsl.families.base import StepKL, within_edge
from torchvbsl.families.gaussian import Device, GaussianFamily, prototype


class _Normal(Normal):
    """A `Normal` that samples without `torch.normal`, which waits for a GPU to check the sds."""

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.rsample(torch.Size(sample_shape))


class DiagonalGaussian(GaussianFamily):
    """A Gaussian with mean `loc` and sds `1 / |inverse_scale|`: the diagonal case of `CholeskyGaussian`.

    It starts at N(0, I), or at the given mean and sds. One number may stand for all the sds.
    """

    def __init__(
        self,
        dim: int,
        loc: Tensor | None = None,
        scale: Tensor | float | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(dim)
        self.blocks = self.dim
        like = prototype([loc, scale], dtype, device)
        self.loc = nn.Parameter(like.new_zeros(dim))
        self.inverse_scale = nn.Parameter(like.new_ones(dim))
        if loc is not None or scale is not None:
            self._become(self.loc if loc is None else loc, 1.0 if scale is None else scale)

    def forward(self) -> Independent:
        return Independent(_Normal(*self.moments(), validate_args=False), 1, validate_args=False)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc.clone(), self.inverse_scale.abs().reciprocal()

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Takes this Gaussian's mean and marginal sds. A vector in place of `scale_tril` gives the sds."""
        if torch.as_tensor(scale_tril).ndim == 1:
            self._become(loc, scale_tril)
        else:
            self._become(loc, torch.linalg.vector_norm(self._scale_tril(scale_tril), dim=1))

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        precision = self.inverse_scale.detach().double().square()
        return [gradients[0] / precision, 0.5 * precision * gradients[1]]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        shift, relative = self._whitened(direction)
        return torch.cat([shift, math.sqrt(2) * relative])

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return all_finite([*values, values[1].reciprocal()])

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        return [stretch * direction[0], direction[1]]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        shift, relative = self._whitened(direction)
        distance = scalar(torch.linalg.vector_norm(shift))

        def kl(step_size: Scalar) -> Scalar:
            step, offset = step_size * relative, step_size * distance
            change = step / (1 + step)
            return scalar((step.log1p_() - change).sum()) + 0.5 * (scalar(change @ change) + offset * offset)

        return within_edge(relative, kl)

    def _become(self, loc: Tensor, scale: Tensor | float) -> None:
        self._assign([self._vector("loc", loc), self._sds(scale).reciprocal()])

    def _whitened(self, direction: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        inverse_scale = self.inverse_scale.detach().double()
        return direction[0] * inverse_scale.abs(), direction[1] / inverse_scale
