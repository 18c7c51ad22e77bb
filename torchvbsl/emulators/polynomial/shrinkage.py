"""Shrinkage after James and Stein (1961), which drops what noise alone would explain."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.region import chi_square_ratio
from torchvbsl.emulators.tensors import TensorModule


class Shrinkage(TensorModule):
    """The factor `1 - ratio^-mildness` for each basis function, or 0 if noise explains its `ratio`.

    `ratio` is a function's squared coefficients over their sampling variance, which is χ² / `freedom` if it
    has no effect. A function that stands out is judged alone, and the others of its group together, with a
    margin for chance. Group 0, the constant, is never shrunk.
    """

    def __init__(self, ratio: Tensor, freedom: float, groups: Tensor, mildness: int = 3) -> None:
        super().__init__()
        ratio = ratio.nan_to_num(0.0, 1e30)
        alone = ratio > chi_square_ratio(freedom, 3.2)
        members = (groups[:, None] == groups).logical_and(~alone).to(ratio.dtype)
        count = members.sum(1).clamp_min(1)
        self._doubt = (count * (freedom / 2)).rsqrt()
        self._ratio = ratio.where(alone, members @ ratio / count)
        self._shrunk = groups > 0
        lost = torch.where(alone, 1.0, 1 + self._doubt) / self._ratio
        lost = lost.where(alone | (self._ratio > 1 + 2 * self._doubt), 1.0)
        # The default is milder than James and Stein's rule of 1, since many small effects often push
        # the posterior the same way.
        self.factor = (1 - lost**mildness).where(self._shrunk, 1.0)
        """The `[F]` factors by which to multiply each function's coefficients."""

    @property
    def variance(self) -> Tensor:
        """The `[F]` mean squared errors of the shrunk coefficients, over their sampling variance."""
        # The share of the signal that is left out is an error too, also when it is too weak to see.
        signal = self._doubt * _mean_if_positive((self._ratio - 1) / self._doubt)
        variance = self.factor.square() + (1 - self.factor).square() * signal
        return variance.clamp_max(1).where(self._shrunk, 1.0)


def _mean_if_positive(centre: Tensor) -> Tensor:
    """The mean of a unit normal at `centre`, given that it is above zero."""
    return centre + math.sqrt(2 / math.pi) / torch.special.erfcx(-centre / math.sqrt(2))
