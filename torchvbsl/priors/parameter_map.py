"""The bijection between the unconstrained coordinates that methods work in and the user's own parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Transform

from torchvbsl.priors.warp import Warp


@dataclass(frozen=True)
class Block:
    """A run of unconstrained coordinates, and the transforms that make a run of parameters from them."""

    unconstrained_size: int
    size: int
    transforms: list[Transform]

    def forward(self, x: Tensor) -> Tensor:
        for transform in self.transforms:
            x = transform(x)
        return x

    def inverse(self, y: Tensor) -> Tensor:
        for transform in reversed(self.transforms):
            y = transform.inv(y)
        return y

    def log_abs_det(self, x: Tensor) -> Tensor:
        """The log determinant of the Jacobian of `forward`: `[B, unconstrained_size]` to `[B]`."""
        total = x.new_zeros(len(x))
        for transform in self.transforms:
            y = transform(x)
            total = total + transform.log_abs_det_jacobian(x, y).reshape(len(x), -1).sum(1)
            x = y
        return total


@dataclass(frozen=True)
class ParameterMap:
    """The map from `[B, dim]` unconstrained coordinates to `[B, p]` parameters.

    The coordinates are unbounded, and the prior has about zero mean and unit spread in each. They pass
    through the `warp`, `loc + scale · x` and the `blocks`. A whole number `k` is then rounded from its
    *cell*, `k ± 1/2`.
    """

    names: list[str]
    blocks: list[Block]
    loc: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    dtype: torch.dtype
    warp: Warp | None = None
    """A map of each coordinate that is applied first, and is fitted to one posterior."""
    whole: Tensor | None = None
    """A `[p]` mask of the parameters that are rounded to whole numbers, or None if there are none."""

    def unscaled(self, unconstrained: Tensor) -> tuple[Tensor, ...]:
        """Each block's input: the coordinates after the warp, the scale and the shift."""
        unconstrained = unconstrained if self.warp is None else self.warp.forward(unconstrained)
        return (self.loc + self.scale * unconstrained).split(
            [block.unconstrained_size for block in self.blocks], -1
        )

    def unrounded(self, unconstrained: Tensor) -> Tensor:
        return torch.cat(
            [b.forward(x) for b, x in zip(self.blocks, self.unscaled(unconstrained), strict=True)], -1
        )

    def to_parameters(self, unconstrained: Tensor) -> Tensor:
        """The `[B, p]` parameters in the user's units and in float64, from `[B, dim]` coordinates."""
        theta = self.unrounded(unconstrained)
        if self.whole is None:
            return theta
        return (strictly_inside(theta, self.lower + 0.01, self.upper - 0.01).round() + 0.0).where(
            self.whole, theta
        )

    def coordinates_of(self, columns: Tensor) -> Tensor:
        """The indices of the unconstrained coordinates on which these parameters depend."""
        steps = torch.eye(len(self.loc), dtype=torch.float64, device=self.loc.device)
        theta = self.unrounded(torch.cat([steps, 0 * steps[:1]]) / 2 + 0.1)[:, columns]
        return (~theta[:-1].isclose(theta[-1], 1e-12, 0.0).all(1)).nonzero()[:, 0]

    def centred(self, unconstrained: Tensor) -> Tensor:
        """The coordinates of the same θ, with each whole number at the centre of its cell."""
        if self.whole is None:
            return unconstrained
        sizes = unconstrained.new_tensor([block.unconstrained_size for block in self.blocks]).long()
        firsts = unconstrained.new_tensor([0, *(block.size for block in self.blocks[:-1])]).long().cumsum(0)
        return self.to_unconstrained(self.to_parameters(unconstrained)).where(
            self.whole[firsts].repeat_interleave(sizes), unconstrained
        )

    def spread(self, theta: Tensor) -> Tensor:
        """The unconstrained coordinates of θ, with the whole numbers spread evenly over their cells."""
        if self.whole is None:
            return self.to_unconstrained(theta)
        points = torch.quasirandom.SobolEngine(len(self.whole), True, 0).draw(len(theta), dtype=torch.float64)
        return self.to_unconstrained(theta + 0.999 * (points.to(theta.device) - 0.5) * self.whole)

    def to_user(self, unconstrained: Tensor) -> Tensor:
        """The parameters in the user's units, in the prior's dtype and strictly inside its bounds."""
        return strictly_inside(self.to_parameters(unconstrained).to(self.dtype), self.lower, self.upper)

    def to_unconstrained(self, theta: Tensor) -> Tensor:
        pieces = theta.double().split([block.size for block in self.blocks], -1)
        unscaled = torch.cat([b.inverse(y) for b, y in zip(self.blocks, pieces, strict=True)], -1)
        unconstrained = (unscaled - self.loc) / self.scale
        return unconstrained if self.warp is None else self.warp.inverse(unconstrained)

    def log_abs_det(self, unconstrained: Tensor) -> Tensor:
        terms = [b.log_abs_det(x) for b, x in zip(self.blocks, self.unscaled(unconstrained), strict=True)]
        return torch.stack(terms).sum(0) + self.log_stretch(unconstrained)

    def log_stretch(self, unconstrained: Tensor) -> Tensor:
        """The log determinant of the Jacobian of `unscaled`."""
        return self.scale.log().sum() + (0.0 if self.warp is None else self.warp.log_abs_det(unconstrained))

    def contains(self, theta: Tensor) -> Tensor:
        """Whether each row of `[B, p]` lies inside the bounds, and on the image of each joint transform."""
        theta = theta.double()
        inside = ((theta > self.lower) & (theta < self.upper)).all(-1)
        unconstrained = self.to_unconstrained(theta)
        slack = 1e-5 * (theta.abs() + self.to_parameters(torch.zeros_like(unconstrained[:1])).abs()) + 1e-12
        return (
            inside
            & unconstrained.isfinite().all(-1)
            & ((self.to_parameters(unconstrained) - theta).abs() <= slack).all(-1)
        )


def strictly_inside(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Clamps to the numbers of `values`' dtype that lie between the bounds, keeping clear of subnormals."""
    lower, upper = lower.to(values.dtype), upper.to(values.dtype)
    tiny = torch.finfo(values.dtype).tiny
    return values.clamp(
        torch.maximum(lower.nextafter(upper), lower + tiny),
        torch.minimum(upper.nextafter(lower), upper - tiny),
    )
