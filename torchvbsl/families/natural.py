"""A Gaussian held as the natural parameters of its exponential family."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchvbsl.devices import Scalar, add_scaled, all_finite, known, where
from torchvbsl.families.base import StepKL
from torchvbsl.families.full_covariance import FullCovarianceGaussian, covariance_kl
from torchvbsl.families.gaussian import Device, prototype
from torchvbsl.families.memo import once_a_step
from torchvbsl.families.precision_normal import PrecisionNormal, invert_tril


class NaturalGaussian(FullCovarianceGaussian):
    """A Gaussian with log density `linearᵀθ + θᵀ quadratic θ` plus a constant.

    For mean `μ` and precision `P`, `linear` is `P μ` and the symmetric part of `quadratic` is `-P / 2`.
    These are the `λ` of Algorithm 1 and Appendix A in Ong, Nott, Tran, Sisson and Drovandi (2018).
    On a conjugate model, one natural-gradient step of size 1 lands on the posterior.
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
        self.linear = nn.Parameter(zeros)
        self.quadratic = nn.Parameter(-0.5 * identity)
        if loc is not None or scale_tril is not None:
            self.reset(zeros if loc is None else loc, identity if scale_tril is None else scale_tril)

    def forward(self) -> MultivariateNormal:
        loc, factor = _loc_and_factor(self.linear, self.quadratic)
        return PrecisionNormal(loc.to(self.linear.dtype), factor.to(self.linear.dtype))

    def moments(self) -> tuple[Tensor, Tensor]:
        loc, factor = _loc_and_factor(self.linear, self.quadratic)
        return loc.to(self.linear.dtype), invert_tril(factor).mT.to(self.linear.dtype)

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        whitener = invert_tril(self._scale_tril(scale_tril))
        quadratic = (-0.5 * whitener.mT @ whitener).to(self.quadratic.dtype)
        # `linear` comes from the rounded precision, or the rounding error would move the mean.
        self._assign([_precision(quadratic) @ self._vector("loc", loc), quadratic])

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Appendix A's `I_F⁻¹ g`, by products of `[p, p]` matrices. The paper forms `I_F⁻¹`, of side p²/2."""
        loc, _ = self._current()
        precision = _precision(self.quadratic.detach())
        for_linear, for_quadratic = (gradient.double() for gradient in gradients)
        change = precision @ torch.addr(for_quadratic, for_linear, loc, alpha=-2) @ precision
        change = 0.5 * (change + change.mT)
        return [precision @ for_linear - change @ loc, 0.5 * change]

    def partial_natural_gradient(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        for_linear, for_quadratic = gradients
        if for_linear is not None and for_quadratic is None:
            precision = _precision(self.quadratic.detach())
            return [precision @ for_linear.double(), torch.zeros_like(precision)]
        if for_linear is None and for_quadratic is not None:
            # Whitened, the Fisher block maps X to 2 (X + X m mᵀ + m mᵀ X). Solve for X m first.
            loc, factor = self._current()
            mean = loc @ factor
            target = -0.25 * factor.mT @ _precision(for_quadratic) @ factor
            along = mean @ target @ mean / (1 + 2 * mean @ mean)
            cross = torch.outer((target @ mean - along * mean) / (1 + mean @ mean), mean)
            return [torch.zeros_like(loc), factor @ (target - cross - cross.mT) @ factor.mT]
        return super().partial_natural_gradient(gradients)

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        shift, relative = self._whitened(*direction)
        return torch.cat([shift, relative.flatten() / math.sqrt(2)])

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return all_finite(values) & torch.linalg.cholesky_ex(_precision(values[1])).info.logical_not()

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        loc, _ = self._current()
        shift = direction[0] - _precision(direction[1]) @ loc
        return [direction[0] + (stretch - 1) * shift, direction[1]]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        shift, relative = self._whitened(*direction)
        return (_kl_by_eigenvalues if relative.is_cpu else _kl_by_cholesky)(shift, relative)

    @once_a_step
    def _current(self) -> tuple[Tensor, Tensor]:
        return _loc_and_factor(self.linear.detach(), self.quadratic.detach())

    @once_a_step
    def _whitened(self, for_linear: Tensor, for_quadratic: Tensor) -> tuple[Tensor, Tensor]:
        """A direction in whitened coordinates: `Cᵀ Δμ` and `C⁻¹ ΔP C⁻ᵀ`, where `P = C Cᵀ`."""
        loc, factor = self._current()
        whitener = invert_tril(factor)
        change = _precision(for_quadratic)
        return whitener @ (for_linear.double() - change @ loc), whitener @ change @ whitener.mT

    def _unwhitened(self, shift: Tensor, relative: Tensor) -> list[Tensor]:
        loc, factor = self._current()
        change = factor @ relative @ factor.mT
        return [factor @ shift + change @ loc, -0.5 * change]


def _kl_by_eigenvalues(shift: Tensor, relative: Tensor) -> StepKL:
    """A step's KL as a sum over the eigenvectors of `relative`: quick on the CPU, but a GPU would wait."""
    if not all_finite([relative]):
        return lambda step_size: math.inf
    rates, axes = torch.linalg.eigh(relative)
    pairs = list(zip(rates.tolist(), (shift @ axes).tolist(), strict=True))

    def kl(step_size: Scalar) -> Scalar:
        total = 0.0
        for rate, speed in pairs:
            growth = step_size * rate
            if growth <= -1:
                return math.inf
            distance = step_size * speed / (1 + growth)
            total += math.log1p(growth) - growth / (1 + growth) + distance * distance
        return 0.5 * total

    return kl


def _kl_by_cholesky(shift: Tensor, relative: Tensor) -> StepKL:
    identity = torch.eye(len(shift), dtype=relative.dtype, device=relative.device)

    def kl(step_size: Scalar) -> Scalar:
        factor, failure = torch.linalg.cholesky_ex(add_scaled(identity, step_size, relative))
        offset = torch.cholesky_solve(step_size * shift[:, None], factor)
        return where(
            failure == 0, covariance_kl(factor, factor - identity) + offset.square().sum() / 2, math.inf
        )

    return kl


def _precision(quadratic: Tensor) -> Tensor:
    quadratic = quadratic.double()
    return -(quadratic + quadratic.mT)


def _loc_and_factor(linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the precision's Cholesky factor, in float64. A failure raises, or on a GPU gives NaN."""
    factor, failure = torch.linalg.cholesky_ex(_precision(quadratic))
    if known(failure):
        raise ValueError(
            "NaturalGaussian's precision is no longer positive definite. A stock optimizer can step out of "
            "this family: use CholeskyGaussian with it, or an optimizer from torchvbsl.optim."
        )
    factor = factor if failure.is_cpu else factor.where(failure == 0, math.nan)
    # This takes two solves, because the gradient of cholesky_solve forms the covariance and loses digits.
    whitened = torch.linalg.solve_triangular(factor, linear.double().unsqueeze(1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, whitened, upper=True).squeeze(1), factor
