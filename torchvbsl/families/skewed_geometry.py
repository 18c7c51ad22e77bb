"""The Fisher matrix of a `SkewedNormal`, in O(p³) and without draws.

A change in coordinate `j`'s median, spread, skew or tail moves each `xⱼ` at some speed, a function of `xⱼ`.
Its Hermite terms of order 0 and 1 shift and stretch the normal `x`, and so have a Gaussian's geometry.
Those of order `n ≥ 2` are orthogonal to them and to each other, with Gram matrix `R⁻¹ ∘ Rⁿ + n I`, where `R`
is the correlation of `x` and the products go entry by entry.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchvbsl.families import hermite
from torchvbsl.families.skewed_normal import KNEE, SkewedNormal
from torchvbsl.families.spectral import symmetric_root

_STIFFNESS = 2e-4
"""The ridge on a skew or log tail is this constant times that parameter's fourth power."""
_NEAR = 0.25
"""The squared Fisher length per variable of a gradient's Gaussian part, above which the shape is damped."""


class SkewedGeometry:
    """The Fisher geometry at one member. Lists are in the order skew, log tail, loc, precision factor.

    Internally, a direction is its `marginal` part `[p, 4]` (median in spreads, log spread, skew, log tail)
    and the `change` in the covariance of `z` that the precision factor's move makes.
    """

    def __init__(self, member: SkewedNormal) -> None:
        self._member, self._correlation = member, member.correlation
        self._precision = member.unmixing.mT @ member.unmixing
        self._speeds = _speed_coefficients(member)
        higher = self._speeds[2:]
        orders = torch.arange(2, hermite.ORDERS, device=higher.device)[:, None, None]
        identity = torch.eye(len(member.loc), dtype=higher.dtype, device=higher.device)
        grams = self._precision * hermite.correlation_powers(self._correlation)[2:] + orders * identity
        bending = torch.einsum("nia,nij,njb->iajb", higher, grams, higher).reshape(4 * len(identity), -1)
        # An extreme skew or tail hardly changes the map, so without a ridge its steps would explode.
        zeros = torch.zeros_like(member.skew)
        extremity = torch.stack([zeros, zeros, member.skew, member.log_tail], 1).flatten() ** 4
        self._bending = bending + _STIFFNESS * extremity.diag()

    def coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        member = self._member
        skew, log_tail, loc, factor = direction
        relative = torch.linalg.solve_triangular(member.precision_tril, factor.tril(), upper=False)
        change = -relative - relative.mT
        marginal = torch.stack([loc / member.spread, self._variance_change(change) / 2, skew, log_tail], 1)
        shift, stretch = (self._speeds[:2] * marginal).sum(2)
        change = change + self._stretched(stretch - marginal[:, 1])
        bent = self._bending_root @ marginal.flatten()
        return torch.cat([member.unmixing @ shift, change.flatten() / math.sqrt(2), bent])

    def solve(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """The inverse Fisher matrix times `gradients`, with skews and tails damped if the gradient is long.

        The correlations are eliminated in closed form, which leaves `4p` unknowns.
        """
        member = self._member
        by_skew, by_log_tail, by_loc, by_factor = gradients
        lower = (member.precision_tril.mT @ by_factor).tril()
        gaussian_change = -lower - lower.tril(-1).mT
        by_log_spread = ((member.unmixing.mT @ gaussian_change) * member.mixing).sum(1)
        coupling = torch.linalg.inv_ex(self._correlation.square()).inverse
        pull = coupling @ self._variance_change(gaussian_change)

        shift, stretch = self._speeds[:2]
        matrix = self._bending + _spread_over(self._precision, shift) + _spread_over(2 * coupling, stretch)
        # Far from the optimum, a skew would grow just to move mass towards it, and could not recover.
        distance = (by_loc @ (member.spread[:, None] * member.mixing)).square().sum() + lower.square().sum()
        restraint = (distance / len(by_loc) - _NEAR).clamp_min(0)
        matrix.diagonal().view(-1, 4)[:, 2:] += restraint
        right = torch.stack([member.spread * by_loc, by_log_spread, by_skew, by_log_tail], 1)
        right = right + stretch * (pull - by_log_spread)[:, None]
        marginal = torch.linalg.solve_ex(matrix, right.flatten()).result.view(-1, 4)

        stretching = (stretch * marginal).sum(1)
        multipliers = 2 * coupling @ stretching - pull
        change = gaussian_change + (member.mixing.mT * multipliers) @ member.mixing
        change = change - self._stretched(stretching - marginal[:, 1])
        relative = -change.tril(-1) - change.diagonal().diag() / 2
        return [
            marginal[:, 2],
            marginal[:, 3],
            member.spread * marginal[:, 0],
            member.precision_tril @ relative,
        ]

    def shift(self, direction: Sequence[Tensor]) -> Tensor:
        """The move of `loc` that corresponds to the first `p` Fisher coordinates of `direction`."""
        member = self._member
        return member.spread * (member.mixing @ self.coordinates(direction)[: len(member.loc)])

    @cached_property
    def _bending_root(self) -> Tensor:
        """The symmetric root of the higher orders' Fisher matrix, which is smooth even where singular."""
        return symmetric_root(self._bending)

    def _variance_change(self, change: Tensor) -> Tensor:
        return ((self._member.mixing @ change) * self._member.mixing).sum(1)

    def _stretched(self, rates: Tensor) -> Tensor:
        """The change in the covariance of `z` when each `x` grows at its rate."""
        half = (self._member.unmixing * rates) @ self._member.mixing
        return half + half.mT


def _speed_coefficients(member: SkewedNormal) -> Tensor:
    """`[ORDERS, p, 4]`: the Hermite coefficients of each `x`'s speed under its four marginal parameters."""
    nodes, projection = hermite.quadrature(member.loc)
    tail, unbent = member.log_tail.exp(), (nodes / KNEE).asinh()
    bent = member.bend(nodes)
    by_skew = KNEE * ((tail * unbent).cosh() - 1) / (tail * member.skew.cosh().square())
    by_log_tail = KNEE * unbent * (tail * unbent + member.skew).cosh() / member.skew.cosh() - bent
    moves = torch.stack([torch.ones_like(bent), bent, by_skew, by_log_tail], 2)
    return torch.tensordot(projection, moves / member.log_slope(nodes).exp()[..., None], 1)


def _spread_over(matrix: Tensor, coefficients: Tensor) -> Tensor:
    """A quadratic form `[p, p]` in one order's speeds, as a form `[4p, 4p]` in the marginal parts."""
    return (coefficients[:, :, None, None] * matrix[:, None, :, None] * coefficients).flatten(2).flatten(0, 1)
