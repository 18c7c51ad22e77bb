"""A Gaussian with a skew and a tail weight for each coordinate."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchvbsl.devices import Scalar, add_scaled, all_finite, scalar
from torchvbsl.families.base import Family, StepKL, Whitened, within_edge
from torchvbsl.families.cholesky import CholeskyGaussian
from torchvbsl.families.gaussian import Device
from torchvbsl.families.memo import is_same, once_a_step
from torchvbsl.families.skewed_geometry import SkewedGeometry
from torchvbsl.families.skewed_normal import SkewedNormal
from torchvbsl.families.whitening import SkewedWhitening

_LARGEST_SKEW = 4.0
_LOG_TAILS = (-2.0, 1.6)


class SkewedGaussian(Family):
    """A Gaussian with each coordinate transformed by a sinh-arcsinh map: see `SkewedNormal`.

    It starts as N(0, I), or as the Gaussian with the given mean and Cholesky factor of the covariance.
    Natural-gradient steps change the shape little until the Gaussian part is near its optimum.
    """

    def __init__(
        self,
        dim: int,
        loc: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(dim)
        self.gaussian = CholeskyGaussian(dim, loc, scale_tril, dtype=dtype, device=device)
        self.skew = nn.Parameter(torch.zeros_like(self.gaussian.loc))
        self.log_tail = nn.Parameter(torch.zeros_like(self.gaussian.loc))
        self._latest: tuple[Tensor, SkewedGeometry] | None = None

    def forward(self) -> SkewedNormal:
        # The copies keep a distribution that the caller holds from moving with the next step.
        values = self.skew, self.log_tail, self.gaussian.loc, self.gaussian.precision_tril
        return _member([value.clone() for value in values])

    @torch.no_grad()
    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        self.gaussian.reset(loc, scale_tril)
        self.skew.zero_()
        self.log_tail.zero_()

    def whitening(self) -> SkewedWhitening:
        return SkewedWhitening(*self().arguments)

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        return self._geometry().solve([gradient.double() for gradient in gradients])

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        return self._geometry().coordinates([part.double() for part in direction])

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return all_finite(values[:2]) & self.gaussian.validity(values[2:])

    def moved(self, direction: Sequence[Tensor], step_size: Scalar) -> list[Tensor]:
        return _clamped(super().moved(direction, step_size))

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        skew, log_tail, loc, factor = direction
        return [skew, log_tail, loc + (stretch - 1) * self._geometry().shift(direction), factor]

    def whitened(self, direction: Sequence[Tensor]) -> Whitened:
        return self.gaussian.whitened(direction[2:])

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        return [*direction[:2], *self.gaussian.from_whitened(direction[2:], shift, scale, between)]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        values = self._values()
        current = _member(values)

        def kl(step_size: Scalar) -> Scalar:
            moved = [
                add_scaled(value, step_size, part) for value, part in zip(values, direction, strict=True)
            ]
            return scalar(_member(_clamped(moved)).divergence_from(current))

        return within_edge(direction[3].diagonal() / values[3].diagonal(), kl)

    def _values(self) -> list[Tensor]:
        return [parameter.detach().to(torch.float64, copy=True) for parameter in self.parameters()]

    @once_a_step
    def _geometry(self) -> SkewedGeometry:
        values = self._values()
        key = torch.cat([value.flatten() for value in values])
        if self._latest is None or not is_same(self._latest[0], key):
            self._latest = key, SkewedGeometry(_member(values))
        return self._latest[1]


def _clamped(values: list[Tensor]) -> list[Tensor]:
    """The values, with skews and tails inside the limits where the quadrature is accurate."""
    skew, log_tail, *gaussian = values
    return [skew.clamp(-_LARGEST_SKEW, _LARGEST_SKEW), log_tail.clamp(*_LOG_TAILS), *gaussian]


def _member(values: Sequence[Tensor]) -> SkewedNormal:
    skew, log_tail, loc, factor = values
    return SkewedNormal(loc, factor.tril(), skew, log_tail)
