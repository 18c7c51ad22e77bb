"""Functions of the parameters to regress on: as many as the data allow, orthonormal on those data."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region

_ROWS_A_FUNCTION = 5
_MOST_FUNCTIONS = 400
_MOST_NUMBERS = 4e7
_MOST_FOR_HIGH_DEGREES = 40
_HIGHEST_DEGREE = 8


class Basis:
    """In order: a constant, each `z`, each parameter in the user's units, then powers and products of `z`.

    Each function is made orthogonal to those before it, so that any of them can be shrunk or dropped alone.
    """

    def __init__(
        self, unconstrained: Tensor, region: Region, natural: Callable[[Tensor], Tensor], spare: int
    ) -> None:
        """`spare` rows are set aside for estimating a covariance."""
        self._region, self._natural = region, natural
        theta = natural(unconstrained)
        self._centre, self._spread = theta.mean(0), theta.std(0).clamp_min(1e-300)
        dim, rows = region.dim, len(unconstrained)
        room = min((rows - spare) / _ROWS_A_FUNCTION, _MOST_NUMBERS / rows)
        # Rounding aside, a parameter that is linear in `z` adds nothing.
        linear = torch.cat([unconstrained.new_ones(rows, 1), region.whiten(unconstrained)], 1)
        scaled = (theta - self._centre) / self._spread
        fitted = linear @ torch.linalg.solve(linear.T @ linear, linear.T @ scaled)
        self._curved = (((scaled - fitted).std(0) > 1e-3) & (room >= 1 + 2 * dim)).nonzero()[:, 0]
        self._powers: list[Tensor] = []
        sizes, degrees = [1, dim, len(self._curved)], [0, 1, 2]
        for degree in range(2, _HIGHEST_DEGREE + 1):
            if sum(sizes) + dim > (room if degree <= 4 else min(room, _MOST_FOR_HIGH_DEGREES)):
                break
            groups = [[(k,) * degree for k in range(dim)]]
            mixed = math.comb(dim + degree - 1, degree) - dim
            if 0 < mixed <= min(room, math.inf if degree == 2 else _MOST_FUNCTIONS) - sum(sizes) - dim:
                groups.append([c for c in combinations_with_replacement(range(dim), degree) if c[0] != c[-1]])
            for group in groups:
                self._powers.append(torch.tensor(group, device=unconstrained.device))
                sizes.append(len(group))
                degrees.append(degree)
        raw = self._raw(unconstrained)
        self._mixing, kept = _orthonormalize(raw.T @ raw / rows)
        self.values = raw @ self._mixing
        """`[n, F]`, at the rows that it was built on."""
        counts = torch.tensor(sizes, device=unconstrained.device)
        self.groups = torch.arange(len(sizes), device=unconstrained.device).repeat_interleave(counts)[kept]
        self.degrees = torch.tensor(degrees, device=unconstrained.device)[self.groups]

    def __call__(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B, F]`. Past the region's edge it is held level."""
        outside = (
            self._region.whiten(unconstrained).norm(dim=1, keepdim=True) / self._region.radius
        ).clamp_min(1)
        return self._raw(self._region.loc + (unconstrained - self._region.loc) / outside) @ self._mixing

    def count_up_to(self, degree: int) -> int:
        return int((self.degrees <= degree).sum())

    def _raw(self, unconstrained: Tensor) -> Tensor:
        z = self._region.whiten(unconstrained).T.contiguous()
        columns = [z.new_ones(1, len(unconstrained)), z]
        if len(self._curved):
            columns.append(((self._natural(unconstrained) - self._centre) / self._spread)[:, self._curved].T)
        for factors in self._powers:
            product = z[factors[:, 0]]
            for index in factors.T[1:]:
                product *= z[index]
            columns.append(product)
        return torch.cat(columns).T


def _orthonormalize(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The triangular mix of columns that has a unit Gram matrix, and which columns add anything."""
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor = _ridged_factor(gram)
    kept = factor.diagonal().square() > 1e-7 * gram.diagonal()
    if not kept.all():
        factor = _ridged_factor(gram[kept][:, kept])
    return torch.linalg.solve_triangular(factor, identity[kept], upper=False).T, kept


def _ridged_factor(gram: Tensor) -> Tensor:
    """High powers of rows that huddle together are dependent to within rounding."""
    diagonal = gram.diagonal().clamp_min(1e-300).diag()
    for ridge in (1e-11, 1e-9, 1e-7):
        factor, failed = torch.linalg.cholesky_ex(gram + ridge * diagonal)
        if not failed:
            return factor
    return torch.linalg.cholesky(gram + 1e-5 * diagonal)
