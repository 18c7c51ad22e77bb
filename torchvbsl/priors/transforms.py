"""Bijections that torch lacks. Each keeps its constructor's arguments as attributes of the same names."""

import math

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import logsigmoid


class SphericalCorrelationTransform(Transform):
    """Maps angles in (0, π) to the correlations of `size` variables (Pinheiro and Bates 1996).

    Both vectors list a strict lower triangle by rows: (1, 0), (2, 0), (2, 1), (3, 0), ... Row `i` of the
    Cholesky factor is the unit vector with that row's angles. The inverse is NaN for numbers that form no
    positive definite matrix.
    """

    domain = constraints.independent(constraints.interval(0.0, math.pi), 1)
    codomain = constraints.independent(constraints.interval(-1.0, 1.0), 1)
    bijective = True

    def __init__(self, size: int) -> None:
        if size < 2:
            raise ValueError(f"Correlations need at least 2 variables, not {size}.")
        super().__init__()
        self.size = size

    def _pairs(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=vector.device)
        if vector.shape[-1:] != rows.shape:
            raise ValueError(
                f"{self.size} variables have {len(rows)} correlations, but the shape is {list(vector.shape)}."
            )
        return rows, columns

    def _lower_triangle(self, vector: Tensor) -> Tensor:
        matrix = vector.new_zeros(*vector.shape[:-1], self.size, self.size)
        matrix[..., *self._pairs(vector)] = vector
        return matrix

    def _call(self, x: Tensor) -> Tensor:
        angles = self._lower_triangle(x)
        sines = torch.nn.functional.pad(angles.sin()[..., :-1], (1, 0), value=1.0)
        factor = angles.cos() * sines.cumprod(-1)
        return (factor @ factor.mT)[..., *self._pairs(x)].clamp(-1.0, 1.0)

    def _inverse(self, y: Tensor) -> Tensor:
        lower = self._lower_triangle(y)
        identity = torch.eye(self.size, dtype=y.dtype, device=y.device)
        factor, failed = torch.linalg.cholesky_ex(lower + lower.mT + identity)
        squared_tail = factor.square().flip(-1).cumsum(-1).flip(-1)
        rows, columns = self._pairs(y)
        angles = torch.atan2(squared_tail[..., rows, columns + 1].sqrt(), factor[..., rows, columns])
        return angles.masked_fill(failed[..., None] > 0, torch.nan)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # The Jacobian is triangular, and the sine of an angle in column j is in size - 1 - j diagonal terms.
        _, columns = self._pairs(x)
        return ((self.size - 1 - columns) * x.sin().log()).sum(-1)


class TriangleTransform(Transform):
    """Maps the unit square onto the triangle with these `vertices`, `[3, 2]`. Uniform stays uniform.

    The second coordinate is the share of the area between the first vertex and a line parallel to the
    opposite side, and the first is the position along that line. The inverse is NaN outside the triangle.
    """

    domain = constraints.independent(constraints.unit_interval, 1)
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, vertices: Tensor) -> None:
        if vertices.shape != (3, 2):
            raise ValueError(f"A triangle's vertices have shape [3, 2], not {list(vertices.shape)}.")
        super().__init__()
        self.vertices = vertices

    def _frame(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first vertex, the side from it to the second, and the side from there to the third."""
        first, second, third = self.vertices.to(like)
        return first, second - first, third - second

    def _call(self, x: Tensor) -> Tensor:
        apex, side, base = self._frame(x)
        return apex + x[..., 1:].sqrt() * (side + x[..., :1] * base)

    def _inverse(self, y: Tensor) -> Tensor:
        apex, side, base = self._frame(y)
        depth = _cross(y - apex, base) / _cross(side, base)
        along = _cross(side, y - apex) / _cross(side, base)
        slack = 8 * torch.finfo(y.dtype).eps  # Rounding may move a point on a side just outside.
        inside = (along >= -slack) & (along <= depth + slack) & (depth <= 1 + slack)
        x = torch.stack([(along / depth).nan_to_num(0.5), depth.square()], -1)
        return x.clamp(0.0, 1.0).where(inside[..., None], torch.nan)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        _, side, base = self._frame(x)
        return (_cross(side, base).abs() / 2).log().expand(x.shape[:-1])


def _cross(left: Tensor, right: Tensor) -> Tensor:
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]


class BoundsTransform(Transform):
    """Maps the real line onto the interval from `lower` to `upper`, whose entries may be infinite."""

    domain = codomain = constraints.real
    bijective = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.lower, self.upper = lower, upper

    def _by_bounds(self, both: Tensor, above: Tensor, below: Tensor, neither: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        return both.where(has_upper, above).where(has_lower, below.where(has_upper, neither))

    def _call(self, x: Tensor) -> Tensor:
        lower, upper = (bound.nan_to_num(posinf=0.0, neginf=0.0) for bound in (self.lower, self.upper))
        return self._by_bounds(lower + (upper - lower) * x.sigmoid(), lower + x.exp(), upper - (-x).exp(), x)

    def _inverse(self, y: Tensor) -> Tensor:
        above, below = (y - self.lower).log(), -(self.upper - y).log()
        return self._by_bounds(above + below, above, below, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        inside = (self.upper - self.lower).log() + logsigmoid(x) + logsigmoid(-x)
        return self._by_bounds(inside, x, -x, torch.zeros_like(x))


TRANSFORMS = (BoundsTransform, SphericalCorrelationTransform, TriangleTransform)
