"""A Gaussian held as its mean and a triangular factor of its precision."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchvbsl.families.base import Whitened
from torchvbsl.families.gaussian import Device, GaussianFamily, prototype
from torchvbsl.families.on_device import all_finite
from torchvbsl.families.precision_normal import PrecisionNormal, invert_tril, tril_of_inverse


class CholeskyGaussian(GaussianFamily):
    """A Gaussian with mean `loc` and precision `C Cᵀ`, where `C` is the lower triangle of `precision_tril`.

    Any `C` with no zero on its diagonal is valid, so stock optimizers can train it too.
    It starts at N(0, I), or at the given mean and Cholesky factor of the covariance.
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
        like = prototype([loc, scale_tril], dtype, device)
        zeros, identity = like.new_zeros(dim), like.new_ones(dim).diag()
        self.loc = nn.Parameter(zeros)
        self.precision_tril = nn.Parameter(identity)
        if loc is not None or scale_tril is not None:
            self.reset(zeros if loc is None else loc, identity if scale_tril is None else scale_tril)

    def forward(self) -> MultivariateNormal:
        # The copy keeps a distribution that the caller holds from moving with the next step.
        return PrecisionNormal(self.loc.clone(), self.precision_tril.tril())

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc.clone(), invert_tril(self.precision_tril).mT

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        self._assign([self._vector("loc", loc), tril_of_inverse(self._scale_tril(scale_tril))])

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        factor = self._factor()
        for_loc, for_factor = (gradient.double() for gradient in gradients)
        relative = (factor.mT @ for_factor).tril_()
        relative.diagonal().mul_(0.5)
        return [torch.cholesky_solve(for_loc.unsqueeze(1), factor).squeeze(1), factor @ relative]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        shift, relative = self._whitened(direction)
        relative.diagonal().mul_(math.sqrt(2))
        return torch.cat([shift, relative.flatten()])

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        loc, factor = values
        return all_finite([loc, factor, factor.diagonal().reciprocal()])

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        return [stretch * direction[0], direction[1]]

    def step_divergence(self, direction: Sequence[Tensor]) -> Callable[[float], float]:
        shift, relative = self._whitened(direction)
        distance = torch.linalg.vector_norm(shift).item()
        fastest_fall = -relative.diagonal().min().item()
        identity = torch.eye(self.dim, dtype=relative.dtype, device=relative.device)

        def divergence(step_size: float) -> float:
            if step_size * fastest_fall >= 1:
                return math.inf
            step = step_size * relative
            # I - (I + step)⁻¹, in a form that keeps its digits when the step is small.
            change = torch.linalg.solve_triangular(identity + step, step, upper=False)
            spread = 0.5 * change.square().sum() + (step.diagonal().log1p() - change.diagonal()).sum()
            return spread.item() + 0.5 * (step_size * distance) * (step_size * distance)

        return divergence

    def _factor(self) -> Tensor:
        return self.precision_tril.detach().double().tril()

    def _whitened(self, direction: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """`Cᵀ Δμ` and `C⁻¹ ΔC`."""
        factor = self._factor()
        for_loc, for_factor = (part.double() for part in direction)
        return for_loc @ factor, torch.linalg.solve_triangular(factor, for_factor.tril(), upper=False)

    def whitened(self, direction: Sequence[Tensor]) -> Whitened:
        shift, relative = self._whitened(direction)
        return shift, relative.diagonal().clone(), relative.fill_diagonal_(0)

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        spread = between + scale.diag()
        factor = self._factor()
        return [torch.linalg.solve_triangular(factor.mT, shift[:, None], upper=True)[:, 0], factor @ spread]
