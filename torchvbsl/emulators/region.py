"""The Gaussian neighbourhood of the posterior, in which emulators take their units."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule


class Region(TensorModule):
    """A Gaussian around the posterior. `whiten` maps θ to `z`, which is standard normal under it."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        """`scale` is any square root of the covariance."""
        super().__init__()
        self.loc, self.scale, self.sd, self.dim = loc, scale, scale.norm(dim=1), len(loc)
        # Of all whitenings, this keeps each `z` closest to its own parameter, so sparse effects stay so.
        axes, lengths, _ = torch.linalg.svd(scale / self.sd[:, None])
        self._whitener = (axes / lengths) @ axes.T / self.sd[:, None]

    @property
    def radius(self) -> float:
        """The radius, in `z`, of the ball that holds about 99.9% of the mass."""
        return math.sqrt(self.dim * chi_square_ratio(self.dim, 3.1))

    def whiten(self, unconstrained: Tensor) -> Tensor:
        return (unconstrained - self.loc) @ self._whitener


def chi_square_ratio(freedom: float, score: float) -> float:
    """The quantile of χ² / `freedom` that matches a normal `score` (Wilson and Hilferty 1931)."""
    spread = 2 / (9 * freedom)
    return (1 - spread + score * math.sqrt(spread)) ** 3
