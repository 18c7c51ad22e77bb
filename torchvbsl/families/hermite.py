"""Expectations of functions of correlated standard normals, from one-dimensional integrals.

If `f` and `g` have coefficients `a` and `b` on the orthonormal Hermite polynomials, and `x` and `y` have
correlation `ρ`, then `E[f(x) g(y)] = Σ aₙ bₙ ρⁿ` (Mehler's formula).
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.devices import constant

ORDERS = 24
_SPACING = 0.25
_HALF_WIDTH = 11.0


class Quadrature(NamedTuple):
    """A rule for the Hermite coefficients of a function of a standard normal."""

    nodes: Tensor
    """`[n, 1]`: the points at which to evaluate the function."""
    projection: Tensor
    """`[ORDERS, n]`: the matrix that maps values at the nodes to coefficients, of which the mean is first."""


def quadrature(like: Tensor) -> Quadrature:
    """The quadrature rule, in the dtype and on the device of `like`."""
    return Quadrature(*(constant(table, like.device, like.dtype) for table in _tables()))


def correlation_powers(correlation: Tensor) -> Tensor:
    """The entrywise powers 0, 1, ... of a correlation matrix: `[p, p]` to `[ORDERS, p, p]`."""
    return correlation ** torch.arange(ORDERS, device=correlation.device)[:, None, None]


def moments(values: Tensor, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of one function of each variable, from the values `[n, p]` at the nodes."""
    coefficients = quadrature(values).projection @ values
    products = coefficients[1:, :, None] * coefficients[1:, None]
    return coefficients[0], (products * correlation_powers(correlation)[1:]).sum(0)


@cache
@torch.inference_mode(False)
def _tables() -> Quadrature:
    """The trapezoid rule, whose error falls exponentially for smooth functions under a Gaussian weight."""
    nodes = torch.arange(
        -_HALF_WIDTH, _HALF_WIDTH + _SPACING / 2, _SPACING, dtype=torch.float64, device="cpu"
    )
    polynomials = [torch.ones_like(nodes), nodes]
    for order in range(2, ORDERS):
        raised = nodes * polynomials[-1] - math.sqrt(order - 1) * polynomials[-2]
        polynomials.append(raised / math.sqrt(order))
    return Quadrature(nodes[:, None], torch.stack(polynomials) * (-0.5 * nodes.square()).softmax(0))
