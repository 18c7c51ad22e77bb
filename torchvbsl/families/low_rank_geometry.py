"""The Fisher geometry of `S = I + U Uᵀ`, in O(p r²) and without a `[p, p]` matrix.

Write `U = W Λ Vᵀ` with orthonormal `W`, and `Q = I - W Wᵀ`. A move stretches each variable by `a` and changes
`U`. Whitened, its change in `S` has three orthogonal blocks: within the span of `W`, between that span and
the rest, and `2 Q diag(a) Q`. `U` can make any change in the first two, so the third alone determines `a`.
"""

import math

import torch
from torch import Tensor

from torchvbsl.devices import add_scaled, divide, known, scalar, where
from torchvbsl.families.spectral import eigh

_MOST_ITERATIONS = 30
_RIDGE = 1e-12
_STRETCH_DAMPING = 10
"""The ridge on the stretch, as a multiple of `damping`. With few variables for each factor `Q ∘ Q` is
singular, and long steps go astray, because a stretch that `U` undoes is free only to first order."""


class FactorGeometry:
    """The geometry at one `U = factor`, `[p, r]` in float64."""

    def __init__(self, factor: Tensor, damping: float) -> None:
        squares, self._rotation = eigh(factor.mT @ factor)
        self._factor, self._damping = factor, damping
        self._strengths = squares.clamp_min(_RIDGE).sqrt()
        self._axes = factor @ self._rotation / self._strengths
        self._sds = (1 + squares).sqrt()
        self._leverage = self._axes.square().sum(1)
        self.marginal_sds = (1 + factor.square().sum(1, keepdim=True)).sqrt()
        self.own_share = (1 - self._leverage).clamp_min(0)
        """`[p]`: the diagonal of `Q`."""

    def power(self, vector: Tensor, exponent: float) -> Tensor:
        """The product of `S` to the power `exponent` and a vector `[p]`."""
        return vector + self._axes @ ((self._sds ** (2 * exponent) - 1) * (vector @ self._axes))

    def coordinates(self, stretch: Tensor, change: Tensor) -> Tensor:
        """A move's first two blocks as `[p, r]` coordinates, whose Euclidean norm is their Fisher norm."""
        moved = (change + stretch[:, None] * self._factor) @ self._rotation * self._strengths
        within, across = self._split(moved + 2 * stretch[:, None] * self._axes)
        own = self._axes.mT @ moved
        within = (within + own.mT) / self._sds.outer(self._sds)
        return (self._axes @ within / math.sqrt(2) + across / self._sds) @ self._rotation.mT

    def _change(self, stretch: Tensor, coordinates: Tensor) -> Tensor:
        """The inverse of `coordinates`: the change in `U` that has this effect and does not rotate `U`."""
        within, across = self._split(coordinates @ self._rotation)
        stretched_within, stretched_across = self._split(2 * stretch[:, None] * self._axes)
        within = (within + within.mT) / math.sqrt(2) * self._sds.outer(self._sds) - stretched_within
        squares = self._strengths.square() + self._damping
        moved = (
            self._axes @ (within / (squares + squares[:, None]))
            + (across * self._sds - stretched_across) / squares
        )
        return (moved * self._strengths) @ self._rotation.mT - stretch[:, None] * self._factor

    def solve(self, by_stretch: Tensor, by_factor: Tensor) -> tuple[Tensor, Tensor]:
        """The natural gradients of the stretch and of `U`, from their ordinary gradients."""
        pulls = by_factor @ self._rotation / self._strengths
        within, across = self._split(pulls)
        within = (within + within.mT) / 2
        taken = ((2 * across + self._axes @ within) * self._axes).sum(1)
        stretch = self._stretch((by_stretch - (by_factor * self._factor).sum(1) - taken) / 2)
        wanted = self._axes @ (within * self._sds.outer(self._sds)) / math.sqrt(2) + across * self._sds
        return stretch, self._change(stretch, wanted @ self._rotation.mT)

    def _stretch(self, right: Tensor) -> Tensor:
        """Solves `(Q ∘ Q) a = right` by conjugate gradients. Variables that load on a factor are damped."""
        ridge = _STRETCH_DAMPING * self._damping * self._leverage.square() + _RIDGE
        plain, diagonal = 1 - 2 * self._leverage + ridge, self.own_share.square() + ridge
        solution, residual = torch.zeros_like(right), right
        direction = residual / diagonal
        size = scalar(residual @ direction)
        enough = max(1e-20, self._damping * 1e-3) * size
        for _ in range(_MOST_ITERATIONS):
            unfinished = size > enough
            if known(unfinished ^ True):
                break
            coupled = (self._axes @ (self._axes.mT * direction @ self._axes)) * self._axes
            image = coupled.sum(1).addcmul(plain, direction)
            step = where(unfinished, divide(size, scalar(direction @ image)), 0.0)
            solution, residual = add_scaled(solution, step, direction), add_scaled(residual, -step, image)
            scaled = residual / diagonal
            size, previous = scalar(residual @ scaled), size
            direction = add_scaled(scaled, where(unfinished, size / previous, 0.0), direction)
        return solution

    def _split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Splits `[p, r]` columns into their coefficients on `W` and the part orthogonal to `W`."""
        within = self._axes.mT @ columns
        return within, columns - self._axes @ within
