"""Functions of the parameters to regress on: as many as the data allow, orthonormal on those data."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchvbsl.devices import constant
from torchvbsl.emulators.region import Region
from torchvbsl.emulators.tensors import TensorModule

ROWS_A_FUNCTION = 5
_MOST_FUNCTIONS = 400
_MOST_NUMBERS = 4e7
_MOST_FOR_HIGH_DEGREES = 40
_HIGHEST_DEGREE = 8
_MARGIN = 10.0


class Basis(TensorModule):
    """A constant, each whitened coordinate `z`, each parameter in the user's units, then monomials of `z`.

    Each function is made orthogonal to those before it, so that any of them can be shrunk or dropped alone.
    `groups` numbers the functions by kind: 0 is the constant, and 1 the linear terms in `z`.
    """

    def __init__(
        self, theta: Tensor, region: Region, room: float, linear: bool = False, radius: float = 0.0
    ) -> None:
        """Builds at most about `room` functions. A `linear` basis has no powers, and holds everywhere.

        Any other basis holds within the region's radius, or within this `radius` if that is larger.
        """
        super().__init__()
        dim, rows = region.dim, len(theta)
        self._region, users = region, theta[:, dim:]
        centre, spread, room = users.mean(0), users.std(0).clamp_min(1e-300), min(room, _MOST_NUMBERS / rows)
        # Rounding aside, a parameter that is linear in `z` adds nothing.
        design = torch.cat([theta.new_ones(rows, 1), region.whiten(theta[:, :dim])], 1)
        scaled = (users - centre) / spread
        fitted = design @ torch.linalg.solve(design.T @ design, design.T @ scaled)
        curved = (((scaled - fitted).std(0) > 1e-3) & (room >= 1 + 2 * dim)).nonzero()[:, 0]
        self._curved, self._centre, self._spread = dim + curved, centre[curved], spread[curved]
        powers: list[tuple[int, ...]] = []
        sizes, degrees = [1, dim, len(curved)], [0, 1, 2]
        for degree in range(2, 2 if linear else _HIGHEST_DEGREE + 1):
            if sum(sizes) + dim > (room if degree <= 4 else min(room, _MOST_FOR_HIGH_DEGREES)):
                break
            groups = [[(k,) * degree for k in range(dim)]]
            mixed = math.comb(dim + degree - 1, degree) - dim
            if 0 < mixed <= min(room, math.inf if degree == 2 else _MOST_FUNCTIONS) - sum(sizes) - dim:
                groups.append([c for c in combinations_with_replacement(range(dim), degree) if c[0] != c[-1]])
            for group in groups:
                powers += group
                sizes.append(len(group))
                degrees.append(degree)
        self._factors, self._counts = _as_products(powers, dim, theta.device)
        raw = self._raw(theta)
        self._mixing, kept = _orthonormalize(raw.T @ raw / rows)
        self._values = raw @ self._mixing
        self._radius = math.inf if linear else max(region.radius, radius)
        # A function that is a small difference of large ones would run away where there are no rows.
        self._bound = math.inf if linear else _MARGIN * float(self._values.abs().max())
        counts = torch.tensor(sizes, device=theta.device)
        self.groups = torch.arange(len(sizes), device=theta.device).repeat_interleave(counts)[kept]
        self.degrees = torch.tensor(degrees, device=theta.device)[self.groups]

    def pop_values(self) -> Tensor:
        """Returns the `[n, F]` functions at the rows that the basis was built on, and forgets them."""
        values = self._values
        del self._values
        return values

    def forward(self, theta: Tensor) -> Tensor:
        """The functions' values, which are held level past the radius: `[B, q]` to `[B, F]`."""
        return (self._raw(theta, self._radius) @ self._mixing).clamp_(-self._bound, self._bound)

    def count_up_to(self, degree: int) -> int:
        return int((self.degrees <= degree).sum())

    def _raw(self, theta: Tensor, radius: float = math.inf) -> Tensor:
        z = self._region.whiten(theta[:, : self._region.dim])
        outside = (z.norm(dim=1, keepdim=True) / radius).clamp_min(1)
        users = (theta.index_select(1, self._curved) - self._centre) / self._spread
        z = (z / outside).T.contiguous()
        columns, products = [z.new_ones(1, len(theta)), z, (users / outside).T], z
        for lower, last in self._factors.split(self._counts, 1) if self._counts else ():
            columns.append(products := products.index_select(0, lower) * z.index_select(0, last))
        return torch.cat(columns).T


def _as_products(powers: list[tuple[int, ...]], dim: int, device: torch.device) -> tuple[Tensor, list[int]]:
    """The `[2, N]` indices of each monomial's factors, a lower monomial and a `z`, and counts by degree."""
    lower: dict[tuple[int, ...], int] = {(k,): k for k in range(dim)}
    factors, counts = [], []
    for degree in sorted(set(map(len, powers))):
        monomials = [power for power in powers if len(power) == degree]
        factors += [(lower[power[:-1]], power[-1]) for power in monomials]
        counts.append(len(monomials))
        lower = {power: index for index, power in enumerate(monomials)}
    return constant(factors, device, torch.long).view(-1, 2).T.contiguous(), counts


def _orthonormalize(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The triangular mix of columns that has a unit Gram matrix, and which columns add anything."""
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor = _ridged_factor(gram)
    kept = factor.diagonal().square() > 1e-7 * gram.diagonal()
    if not kept.all():
        factor = _ridged_factor(gram[kept][:, kept])
    return torch.linalg.solve_triangular(factor, identity[kept], upper=False).T, kept


def _ridged_factor(gram: Tensor) -> Tensor:
    """The Cholesky factor with the least ridge that works, since high powers can be nearly collinear."""
    diagonal = gram.diagonal().clamp_min(1e-300).diag()
    for ridge in (1e-11, 1e-9, 1e-7):
        factor, failed = torch.linalg.cholesky_ex(gram + ridge * diagonal)
        if not failed:
            return factor
    return torch.linalg.cholesky(gram + 1e-5 * diagonal)
