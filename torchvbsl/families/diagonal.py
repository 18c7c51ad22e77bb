"""A Gaussian with independent coordinates, in O(p) time and memory."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal

from torchvbsl.families.gaussian import Device, GaussianFamily, prototype
from torchvbsl.families.on_device import all_finite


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
            sds = torch.as_tensor(1.0 if scale is None else scale, dtype=torch.float64, device=like.device)
            self._become(self.loc if loc is None else loc, sds.expand(dim) if sds.ndim == 0 else sds)

    def forward(self) -> Independent:
        return Independent(Normal(*self.moments(), validate_args=False), 1, validate_args=False)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc.clone(), self.inverse_scale.abs().reciprocal()

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Take this Gaussian's mean and marginal sds. A vector in place of `scale_tril` gives the sds."""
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

    def step_divergence(self, direction: Sequence[Tensor]) -> Callable[[float], float]:
        shift, relative = self._whitened(direction)
        distance = torch.linalg.vector_norm(shift).item()
        fastest_fall = -relative.min().item()

        def divergence(step_size: float) -> float:
            if step_size * fastest_fall >= 1:
                return math.inf
            step = step_size * relative
            change = step / (1 + step)
            spread = 0.5 * change @ change + (step.log1p_() - change).sum()
            return spread.item() + 0.5 * (step_size * distance) * (step_size * distance)

        return divergence

    def _become(self, loc: Tensor, scale: Tensor) -> None:
        scale = self._vector("scale", scale)
        if not (scale > 0).all():
            raise ValueError(f"scale holds sds and must be positive, but its least is {scale.min().item()}.")
        self._assign([self._vector("loc", loc), scale.reciprocal()])

    def _whitened(self, direction: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        inverse_scale = self.inverse_scale.detach().double()
        return direction[0] * inverse_scale.abs(), direction[1] / inverse_scale
