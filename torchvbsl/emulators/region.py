"""The Gaussian neighbourhood of the posterior, in which emulators take their units."""

import math
from functools import cached_property

import torch
from torch import Tensor


class Region:
    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        """`scale` is any square root of the covariance."""
        self.loc, self.scale = loc, scale
        self.dim = len(loc)

    @cached_property
    def sd(self) -> Tensor:
        return self.scale.norm(dim=1)

    @cached_property
    def _whitener(self) -> Tensor:
        """Of all whitenings, this keeps each `z` closest to its own parameter, so sparse effects stay so."""
        axes, lengths, _ = torch.linalg.svd(self.scale / self.sd[:, None])
        return (axes / lengths) @ axes.T / self.sd[:, None]

    @property
    def radius(self) -> float:
        """In `z`, of the ball that holds about 99.9% of the mass."""
        return math.sqrt(self.dim * chi_square_ratio(self.dim, 3.1))

    def whiten(self, unconstrained: Tensor) -> Tensor:
        return (unconstrained - self.loc) @ self._whitener


def chi_square_ratio(freedom: float, score: float) -> float:
    """The quantile of chi-square over `freedom` that matches a normal `score` (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return (1 - spread + score * math.sqrt(spread)) ** 3
