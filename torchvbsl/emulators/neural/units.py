"""Soft units: monotone maps that put a network's inputs and outputs near zero, with logarithmic tails."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule

_KNEE = 4.0
_FARTHEST = 4e5
_MOST_ROWS = 4000
_TYPICAL_CHANGE, _LARGEST_CHANGE, _LARGEST_MOVE = 0.45, 0.9, 1.5
"""How far the region may change, in logs of its axes and in sds, before the parameters need new units."""


def soften(values: Tensor) -> Tensor:
    """The values in float32: unchanged up to a size of `_KNEE`, and growing as their logs beyond it."""
    values = values.clamp(-_FARTHEST, _FARTHEST).float()
    return values.clamp(-_KNEE, _KNEE) * (1 + (values.abs() / _KNEE).clamp_min(1).log())


def on_grid(values: Tensor, origin: Tensor, spacing: Tensor) -> Tensor:
    """The values rounded to the grid through `origin`, where its `spacing` is not zero."""
    return (origin + ((values - origin) / spacing).round() * spacing).where(spacing > 0, values)


def typical_rows(rows: Rows, most: int = _MOST_ROWS) -> Tensor:
    """The summaries of the latest rows that are near and valid."""
    return rows.summaries[(rows.near & rows.valid).nonzero()[-most:, 0]]


class SummaryUnits(TensorModule):
    """Soft units for each column of `[n, d]` typical values, from its median and spread. NaN is a gap.

    A column that is never negative is first put on a log scale, if `logs` allows that for it.
    """

    def __init__(self, typical: Tensor, resolution: Tensor, logs: bool | Tensor = True) -> None:
        super().__init__()
        smallest = typical.where(typical > 0, math.inf).amin(0).nan_to_num(posinf=1.0)
        self._knee = torch.where(resolution > 0, 2 * resolution, smallest / 2)
        self.logged = ~(typical < 0).any(0) & logs
        self._any_logged = bool(self.logged.any())
        values = self._log(typical)
        self._centre = values.nanmedian(0).values.nan_to_num()
        distances = (values - self._centre).abs()
        # A floor from the sd would let one outlier hide a column.
        spread = distances.nanquantile(0.75, dim=0, interpolation="lower")
        rare = distances.where(distances > 0, math.nan).nanmedian(0).values.nan_to_num(1.0)
        self._scale = spread.where(spread > 0, rare)

    def admit(self, sizes: Tensor) -> None:
        """Widens each column's unit until values of these `[d]` sizes, in soft units, are at the knee."""
        self._scale = self._scale * (sizes / _KNEE - 1).clamp_min(0).exp()

    def forward(self, summaries: Tensor) -> Tensor:
        return soften((self._log(summaries) - self._centre) / self._scale)

    def inverse(self, values: Tensor) -> Tensor:
        values = values.double()
        standard = values.clamp(-_KNEE, _KNEE) * (values.abs() / _KNEE - 1).clamp_min(0).exp()
        plain = self._centre + self._scale * standard
        return (self._knee * plain.sinh()).where(self.logged, plain)

    def log_slopes(self, summaries: Tensor) -> Tensor:
        """The log of the map's slope at each number, `[..., d]`."""
        run = ((self._log(summaries) - self._centre).abs() / _KNEE).maximum(self._scale)
        return -(run * summaries.hypot(self._knee).where(self.logged, 1.0)).log()

    def _log(self, values: Tensor) -> Tensor:
        if not self._any_logged:
            return values
        # This is `asinh`, which torch computes several times more slowly.
        ratio = (values / self._knee).clamp(-1e4, 1e150)
        return (ratio + (ratio.square() + 1).sqrt()).log().where(self.logged, values)


class ParameterUnits(TensorModule):
    """A network's inputs: whitened θ, then each parameter in the user's units that is not linear in that."""

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self._region, dim = rows.region, rows.region.dim
        theta = rows.theta[rows.near][-_MOST_ROWS:]
        centre, spread = theta[:, dim:].mean(0), theta[:, dim:].std(0).clamp_min(1e-300)
        design = torch.cat([theta.new_ones(len(theta), 1), rows.region.whiten(theta[:, :dim])], 1)
        scaled = (theta[:, dim:] - centre) / spread
        curved = ((scaled - design @ (torch.linalg.pinv(design) @ scaled)).std(0) > 0.05).nonzero()[:, 0]
        self._curved, self._centre, self._spread = dim + curved, centre[curved], spread[curved]
        self.size = dim + len(curved)

    def forward(self, theta: Tensor) -> Tensor:
        """The inputs, in soft units: `[..., q]` to `[..., size]`."""
        users = (theta.index_select(-1, self._curved) - self._centre) / self._spread
        return soften(torch.cat([self._region.whiten(theta[..., : self._region.dim]), users], -1))

    def suit(self, region: Region) -> bool:
        """Whether `region` is so like the one behind these units that a network can resume training."""
        own = self._region
        changes = torch.linalg.svdvals(own.whiten(own.loc + region.scale.T)).log()
        return bool(
            (changes.square().mean() < _TYPICAL_CHANGE**2)
            & (changes.abs().max() < _LARGEST_CHANGE)
            & (own.whiten(region.loc).abs().max() < _LARGEST_MOVE)
        )
