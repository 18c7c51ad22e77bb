"""A multivariate normal with each coordinate bent by a sinh-arcsinh map (Jones and Pewsey, 2009)."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from torchvbsl.families import hermite
from torchvbsl.families.precision_normal import LOG_TWO_PI, invert_tril

KNEE = 3.0
"""The distance in sds at about which `bend` turns from a low-order polynomial into a power law."""


class SkewedNormal(Distribution):
    """The distribution of `θ = loc + spread · bend(x)`, for correlated standard normals `x`.

    The precision of `spread · x` is `C Cᵀ`, where `C` is `precision_tril`.
    `bend` has value 0 and slope 1 at 0, so `loc` holds the medians. A positive `skew` lengthens the upper
    tail, and both tails grow as `|x| ** exp(log_tail)`. With both at zero the distribution is normal.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, precision_tril: Tensor, skew: Tensor, log_tail: Tensor) -> None:
        self.loc, self.precision_tril, self.skew, self.log_tail = loc, precision_tril, skew, log_tail
        scale = invert_tril(precision_tril).mT
        self.spread = scale.norm(dim=1)
        self.mixing = scale / self.spread[:, None]
        """The matrix for which `x = mixing z`, with independent standard normals `z`."""
        self.unmixing = precision_tril.mT * self.spread
        super().__init__(torch.Size(), loc.shape, validate_args=False)

    @property
    def arguments(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.loc, self.precision_tril, self.skew, self.log_tail

    @property
    def correlation(self) -> Tensor:
        """The correlation matrix of `x`."""
        return self.mixing @ self.mixing.mT

    @property
    def mean(self) -> Tensor:
        return self.loc + self.spread * self._bent_moments[0]

    @property
    def covariance_matrix(self) -> Tensor:
        return self._bent_moments[1] * self.spread.outer(self.spread)

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal()

    def bend(self, x: Tensor) -> Tensor:
        tail = self.log_tail.exp()
        angle = tail * (x / KNEE).asinh()
        # This is sinh(angle + skew) - sinh(skew), in a form that keeps its digits near 0.
        return 2 * KNEE * (angle / 2).sinh() * (angle / 2 + self.skew).cosh() / (tail * self.skew.cosh())

    def log_slope(self, x: Tensor) -> Tensor:
        """The log of `bend`'s derivative."""
        angle = self.log_tail.exp() * (x / KNEE).asinh() + self.skew
        hypotenuse = (x / KNEE).hypot(x.new_ones(()))
        return angle.logaddexp(-angle) - self.skew.logaddexp(-self.skew) - hypotenuse.log()

    def color(self, z: Tensor) -> Tensor:
        """Maps independent standard normals `[..., p]` to draws."""
        return self.loc + self.spread * self.bend(z @ self.mixing.mT)

    def whiten(self, theta: Tensor) -> Tensor:
        return self._unbend((theta - self.loc) / self.spread) @ self.unmixing.mT

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, len(self.loc))
        return self.color(torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device))

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape [..., {len(self.loc)}], but has {list(value.shape)}.")
        x = self._unbend((value - self.loc) / self.spread)
        z = x @ self.unmixing.mT.to(x.dtype)
        return self._log_peak() - 0.5 * z.square().sum(-1) - self.log_slope(x).sum(-1)

    def entropy(self) -> Tensor:
        nodes, projection = hermite.quadrature(self.loc)
        return 0.5 * len(self.loc) - self._log_peak() + (projection[0] @ self.log_slope(nodes)).sum()

    def moments_whitened_by(self, other: "SkewedNormal") -> tuple[Tensor, Tensor]:
        """`E[z]` and `E[z zᵀ]` under this distribution, for `z = other.whiten(θ)`."""
        return self._whitened_moments(other, self._nodes_seen_by(other))

    def divergence_from(self, other: "SkewedNormal") -> Tensor:
        """The divergence `KL(self || other)`, by quadrature."""
        x = self._nodes_seen_by(other)
        slopes = (hermite.quadrature(x).projection[0] @ other.log_slope(x)).sum()
        squares = self._whitened_moments(other, x)[1].trace()
        return 0.5 * squares + slopes - other._log_peak() - self.entropy()

    @lazy_property
    def _bent_moments(self) -> tuple[Tensor, Tensor]:
        return hermite.moments(self.bend(hermite.quadrature(self.loc).nodes), self.correlation)

    def _unbend(self, bent: Tensor) -> Tensor:
        tail = self.log_tail.exp()
        angle = (bent * (tail * self.skew.cosh() / KNEE) + self.skew.sinh()).asinh() - self.skew
        return KNEE * (angle / tail).sinh()

    def _nodes_seen_by(self, other: "SkewedNormal") -> Tensor:
        """`[n, p]`: the `x` of `other` at the θ to which this distribution maps the quadrature nodes."""
        bent = self.bend(hermite.quadrature(self.loc).nodes)
        return other._unbend((self.loc - other.loc + self.spread * bent) / other.spread)

    def _whitened_moments(self, other: "SkewedNormal", x: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = hermite.moments(x, self.correlation)
        mean = other.unmixing @ mean
        return mean, other.unmixing @ covariance @ other.unmixing.mT + mean.outer(mean)

    def _log_peak(self) -> Tensor:
        return self.precision_tril.diagonal().abs().log().sum() - 0.5 * len(self.loc) * LOG_TWO_PI
