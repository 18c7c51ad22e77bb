"""A Gaussian held as its mean and a triangular factor of its precision."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchvbsl.devices import Scalar, all_finite, scalar
from torchvbsl.families.base import StepKL, within_edge
from torchvbsl.families.full_covariance import FullCovarianceGaussian, covariance_kl
from torchvbsl.families.gaussian import Device, prototype
from torchvbsl.families.memo import once_a_step
from torchvbsl.families.precision_normal import PrecisionNormal, invert_tril, tril_of_inverse


class CholeskyGaussian(FullCovarianceGaussian):
    """A Gaussian with mean `loc` and precision `C Cᵀ`, where `C` is the lower triangle of `precision_tril`.

    This is the parametrisation of Ong, Nott, Tran, Sisson and Drovandi (2018), section 4.3, equation (11).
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
        """Section 4.3's `I_F⁻¹ g`, in closed form: `Σ g` for the mean, and `C Φ(Cᵀ G)` for the factor.

        `Φ` takes the lower triangle and halves its diagonal. The paper forms and inverts `I_F`, in O(p⁶).
        """
        factor = self._factor()
        for_loc, for_factor = (gradient.double() for gradient in gradients)
        relative = (factor.mT @ for_factor).tril_()
        relative.diagonal().mul_(0.5)
        return [torch.cholesky_solve(for_loc.unsqueeze(1), factor).squeeze(1), factor @ relative]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        shift, relative = self._whitened(*direction)
        coordinates = torch.cat([shift, relative.flatten()])
        coordinates[self.dim :: self.dim + 1].mul_(math.sqrt(2))
        return coordinates

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        loc, factor = values
        return all_finite([loc, factor, factor.diagonal().reciprocal()])

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        return [stretch * direction[0], direction[1]]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        shift, relative = self._whitened(*direction)
        distance = scalar(torch.linalg.vector_norm(shift))
        identity = torch.eye(self.dim, dtype=relative.dtype, device=relative.device)

        def kl(step_size: Scalar) -> Scalar:
            step, offset = step_size * relative, step_size * distance
            return covariance_kl(identity + step, step) + 0.5 * offset * offset

        return within_edge(relative.diagonal(), kl)

    @once_a_step
    def _factor(self) -> Tensor:
        return self.precision_tril.detach().double().tril()

    @once_a_step
    def _whitened(self, for_loc: Tensor, for_factor: Tensor) -> tuple[Tensor, Tensor]:
        """A direction in whitened coordinates: `Cᵀ Δμ` and `C⁻¹ ΔC`."""
        factor = self._factor()
        relative = torch.linalg.solve_triangular(factor, for_factor.double().tril(), upper=False)
        return for_loc.double() @ factor, relative

    def _unwhitened(self, shift: Tensor, relative: Tensor) -> list[Tensor]:
        factor = self._factor()
        return [torch.linalg.solve_triangular(factor.mT, shift[:, None], upper=True)[:, 0], factor @ relative]
