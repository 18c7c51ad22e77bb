"""The interface between a variational family and its optimizer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchvbsl.devices import Scalar, add_scaled, at_most, constant, known, scalar, where
from torchvbsl.families.whitening import SkewedWhitening, Whitening

Whitened = tuple[Tensor, Tensor, Tensor]
"""A step in standard units: the shift of the mean `[dim]`, the relative change of the scales `[dim]`, and
the change of the correlations, `[dim, dim]` or `[dim, factors]`."""
StepKL = Callable[[Scalar], Scalar]
"""A function from a step size to the KL divergence of the new distribution from the current one."""


class Family(nn.Module, ABC):
    """A family of distributions over `dim` numbers, whose parameters pick one member.

    Gradients, directions and values are lists with one tensor a parameter, in the order of `parameters()`.

    Attributes:
        blocks: 1, or `dim` for a family that is a product of scalar ones. In that case the last axis of each
            parameter, and of `fisher_coordinates(...).view(-1, dim)`, runs over the variables.
        holds_network: Whether the variables are a network's weights, whose gradients are nearly all noise.
    """

    blocks: int = 1
    holds_network: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Derives whichever of `validity` and `is_valid`, or `step_kl` and `step_divergence`, is missing."""
        super().__init_subclass__(**options)
        _complete(cls, ("validity", _as_validity), ("is_valid", _as_is_valid))
        _complete(cls, ("step_kl", _as_step_kl), ("step_divergence", _as_step_divergence))

    def __init__(self, dim: int) -> None:
        super().__init__()
        if isinstance(dim, bool) or not isinstance(dim, Integral):
            raise TypeError(f"dim is the number of variables and must be an integer, but is {dim!r}.")
        if dim < 1:
            raise ValueError(f"dim must be at least 1, but is {dim}.")
        self.dim: int = int(dim)

    @abstractmethod
    def forward(self) -> Distribution:
        """The current member, differentiable in the parameters."""

    @abstractmethod
    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """The inverse Fisher matrix times `gradients`, in float64."""

    @abstractmethod
    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        """A flat float64 vector, linear in `direction`, whose Euclidean norm is its Fisher norm."""

    @abstractmethod
    def validity(self, values: Sequence[Tensor]) -> Tensor:
        """A 0-d bool: whether these parameter values give a member. It does not wait for a GPU."""

    def is_valid(self, values: Sequence[Tensor]) -> bool:
        """The result of `validity` as a Python bool, which waits for a GPU."""
        return bool(self.validity(values))

    @abstractmethod
    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Becomes, in place, the Gaussian with this mean and covariance factor, or the nearest member."""

    def whitening(self) -> Whitening | SkewedWhitening | None:
        """The current member as a transform of a standard normal, or None if it has no such form."""
        return None

    def as_mixture(self) -> Any:
        """This family if it is a `GaussianMixture`, whose components can be fitted singly, else None."""
        return None

    def partial_natural_gradient(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        """The natural gradient when the parameters whose gradient is `None` are held fixed.

        The default is exact if the Fisher matrix has one block a parameter, and a descent direction always.
        """
        pairs = zip(gradients, self.parameters(), strict=True)
        direction = self.natural_gradient([torch.zeros_like(p) if g is None else g for g, p in pairs])
        return [torch.zeros_like(d) if g is None else d for g, d in zip(gradients, direction, strict=True)]

    def moved(self, direction: Sequence[Tensor], step_size: Scalar) -> list[Tensor]:
        """New parameter values after a step along `direction`, in their own dtype. Nothing is assigned."""
        pairs = zip(self.parameters(), direction, strict=True)
        return [add_scaled(p.detach(), step_size, d).to(p.dtype) for p, d in pairs]

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        """`direction`, with the part that only shifts the mean `stretch` times as long, in each block.

        A family that overrides this puts the shift in its first `dim` Fisher coordinates. The default
        stretches nothing, which only makes `AdaptiveNaturalGradient` slower to reach a distant optimum.
        """
        return list(direction)

    def whitened(self, direction: Sequence[Tensor]) -> Whitened | None:
        """The effect of `direction` on the means, scales and correlations, in standard units, or None.

        A family with correlations implements this and `from_whitened`, so that `damp_correlations` can keep
        its steps safe with many variables and few draws.
        """
        return None

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        """The inverse of `whitened`: `direction` with its shift, scale and correlation parts replaced."""
        raise NotImplementedError

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        """KL(new || current) as a function of the step size, infinite once a step leaves the family.

        The default is the second-order approximation: half the step's squared Fisher norm.
        """
        length = scalar(torch.linalg.vector_norm(self.fisher_coordinates(direction)))
        return lambda step_size: 0.5 * (step_size * length) * (step_size * length)

    def step_divergence(self, direction: Sequence[Tensor]) -> Callable[[float], float]:
        """The function of `step_kl`, taking and returning Python floats."""
        return _as_step_divergence(Family.step_kl)(self, direction)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def within_edge(rates: Tensor, kl: StepKL) -> StepKL:
    """`kl`, made infinite once a step takes a scale through zero. `rates` are relative changes of scale."""
    fastest_fall = -scalar(rates.min())

    def bounded(step_size: Scalar) -> Scalar:
        outside = step_size * fastest_fall >= 1
        return math.inf if known(outside) else where(outside, math.inf, at_most(kl(step_size), math.inf))

    return bounded


Method = Callable[[Family, Sequence[Tensor]], Any]


def _complete(cls: type, *forms: tuple[str, Callable[[Method], Method]]) -> None:
    """Of two forms of a method, derives the one that the nearest class to define either has left out."""
    written = next(vars(base) for base in cls.__mro__ if any(name in vars(base) for name, _ in forms))
    for (name, derive), (other, _) in (forms, forms[::-1]):
        if name not in written:
            setattr(cls, name, derive(written[other]))


def _as_validity(is_valid: Method) -> Method:
    return lambda self, values: constant(bool(is_valid(self, values)), values[0].device)


def _as_is_valid(validity: Method) -> Method:
    return lambda self, values: bool(validity(self, values))


def _as_step_kl(step_divergence: Method) -> Method:
    def step_kl(self: Family, direction: Sequence[Tensor]) -> StepKL:
        divergence = step_divergence(self, direction)
        return lambda step_size: divergence(float(step_size))

    return step_kl


def _as_step_divergence(step_kl: Method) -> Method:
    def step_divergence(self: Family, direction: Sequence[Tensor]) -> Callable[[float], float]:
        kl = step_kl(self, direction)
        return lambda step_size: float(kl(step_size))

    return step_divergence
