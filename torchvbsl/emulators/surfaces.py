"""Polynomials that stand in for costly functions near given points, fitted for many groups at once."""

import itertools
import math
from functools import cache

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_HIGHEST_DEGREE = 6
_NUMBERS_IN_CACHE = 2**18
_RIDGE = 1e-7


def term_count(dim: int, degree: int) -> int:
    return math.comb(dim + degree, degree)


def degree_within(dim: int, most_terms: float) -> int:
    """The highest degree, and at least 2, whose polynomial has no more than `most_terms` terms."""
    return max(d for d in range(2, _HIGHEST_DEGREE + 1) if d == 2 or term_count(dim, d) <= most_terms)


def weights_of(heights: Tensor) -> Tensor:
    """Regression weights for `[M, G]` log-likelihoods, under which those far below the best hardly count."""
    gaps = heights.amax(0) - heights
    return (1 + (gaps / (2 * gaps.median(0).values + 2)).square()).pow(-2)


class Surfaces(TensorModule):
    """`K` polynomials for each of `G` groups. They level off beyond the box of that group's points."""

    def __init__(self, points: Tensor, values: Tensor, weights: Tensor, degree: int) -> None:
        """Fits `[K, M, G]` values at `[M, G, d]` points by least squares, with `[M, G]` weights."""
        super().__init__()
        self.degree, self.centre = degree, points.mean(0)
        offsets = (points - self.centre).transpose(0, 1)
        covariance = offsets.mT @ offsets / len(points)
        jitter = (1e-9 * covariance.diagonal(dim1=1, dim2=2) + 1e-30).diag_embed()
        self.whitener = torch.linalg.inv(torch.linalg.cholesky(covariance + jitter))
        """The `[G, d, d]` matrices that give a polynomial's variables: `whitener @ (point - centre)`."""
        z = self._whitened(points)
        self._low, self._high = z.amin(1, True), z.amax(1, True)
        solutions = []
        for own, targets, shares in zip(
            z.split(64, 2), values.split(64, 2), weights.split(64, 1), strict=True
        ):
            design = _monomials(own, degree).permute(2, 0, 1)
            weighted = design * shares.T[:, None]
            gram = weighted @ design.mT
            gram = gram + (_RIDGE * gram.diagonal(dim1=1, dim2=2) + 1e-12).diag_embed()
            solutions.append(torch.linalg.solve(gram, weighted @ targets.permute(2, 1, 0)))
        self.coefficients = torch.cat(solutions).permute(2, 1, 0).contiguous()
        """The `[K, terms, G]` coefficients of the constant, each variable, each product, and so on."""

    def forward(self, points: Tensor) -> Tensor:
        """The polynomials' values: `[B, G, d]` to `[K, B, G]`."""
        coefficients, totals = self.coefficients.float(), []
        for part in points.split(max(1, _NUMBERS_IN_CACHE // coefficients[0].numel())):
            terms = _monomials(self._whitened(part).clamp(self._low, self._high).float(), self.degree)
            totals.append(torch.stack([(terms * each[:, None]).sum(0) for each in coefficients]))
        return torch.cat(totals, 1).double()

    def quadratic(self) -> tuple[Tensor, Tensor]:
        """The first polynomial's `[G, d]` slope and `[G, d, d]` curvature at the centre, in its variables."""
        (count, dim), own = self.centre.shape, self.coefficients[0].T
        upper, (rows, columns) = (
            own.new_zeros(count, dim, dim),
            torch.triu_indices(dim, dim, device=own.device),
        )
        upper[:, rows, columns] = own[:, 1 + dim : term_count(dim, 2)]
        return own[:, 1 : 1 + dim], upper + upper.mT

    def _whitened(self, points: Tensor) -> Tensor:
        """The polynomials' variables: `[B, G, d]` to `[d, B, G]`."""
        return (self.whitener @ (points - self.centre).permute(1, 2, 0)).permute(1, 2, 0)


def _monomials(z: Tensor, degree: int) -> Tensor:
    """All monomials of the variables up to `degree`: `[d, ...]` to `[terms, ...]`."""
    terms, dim = z.new_empty(term_count(len(z), degree), *z.shape[1:]), len(z)
    terms[0], terms[1 : 1 + dim] = 1, z
    for variable, source, target in _products(dim, degree):
        torch.mul(terms[source], terms[1 + variable], out=terms[target])
    return terms


@cache
def _products(dim: int, degree: int) -> list[tuple[int, slice, slice]]:
    """The steps that build the monomials: a variable, the terms it multiplies, and the terms it makes."""
    steps: list[tuple[int, slice, slice]] = []
    for level, variable in itertools.product(range(2, degree + 1), range(dim)):
        end, size = term_count(dim, level - 1), term_count(dim - variable - 1, level - 1)
        start = steps[-1][2].stop if steps else 1 + dim
        steps.append((variable, slice(end - size, end), slice(start, start + size)))
    return steps
