"""Monotone maps that put a network's inputs and outputs in float32, near zero and with soft tails."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.base import Rows

_KNEE = 5.0
_MOST_ROWS = 4000


def soften(values: Tensor) -> Tensor:
    return (_KNEE * (values / _KNEE).asinh()).clamp(-50, 50).float()


def typical_rows(rows: Rows) -> Tensor:
    """The latest summaries that are near and valid."""
    return rows.summaries[(rows.near & rows.valid).nonzero()[-_MOST_ROWS:, 0]]


class SummaryUnits:
    """From `[n, d]` typical values: logs of the columns that are never negative, then robust units."""

    def __init__(self, typical: Tensor, resolution: Tensor, logs: bool = True) -> None:
        smallest = typical.where(typical > 0, math.inf).amin(0).nan_to_num(posinf=1.0)
        self._knee = torch.where(resolution > 0, 2 * resolution, smallest / 2)
        self._logged = (typical >= 0).all(0) & logs
        values = self._log(typical)
        self._centre = values.median(0).values
        distances = (values - self._centre).abs()
        # A floor from the sd would let one outlier hide a column.
        spread = distances.kthvalue(max(1, len(values) * 3 // 4), 0).values
        rare = distances.where(distances > 0, math.nan).nanmedian(0).values.nan_to_num(1.0)
        self._scale = spread.where(spread > 0, rare)

    def __call__(self, summaries: Tensor) -> Tensor:
        return soften((self._log(summaries) - self._centre) / self._scale)

    def log_slopes(self, summaries: Tensor) -> Tensor:
        """Of each number, `[..., d]`."""
        with torch.enable_grad():
            point = summaries.clone().requires_grad_()
            return torch.autograd.grad(self(point).sum(), point)[0].clamp_min(1e-300).log()

    def _log(self, values: Tensor) -> Tensor:
        return (values / self._knee).asinh().where(self._logged, values)


class ParameterUnits:
    """Whitened coordinates, then each parameter in the user's units where those are another curve."""

    def __init__(self, rows: Rows) -> None:
        self._region, self._natural = rows.region, rows.natural
        unconstrained = rows.unconstrained[rows.near][-_MOST_ROWS:]
        theta = rows.natural(unconstrained)
        self._centre, self._spread = theta.mean(0), theta.std(0).clamp_min(1e-300)
        design = torch.cat(
            [unconstrained.new_ones(len(unconstrained), 1), rows.region.whiten(unconstrained)], 1
        )
        scaled = (theta - self._centre) / self._spread
        self._curved = ((scaled - design @ (torch.linalg.pinv(design) @ scaled)).std(0) > 0.05).nonzero()[
            :, 0
        ]
        self.size = rows.region.dim + len(self._curved)

    def __call__(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B, size]`."""
        z = self._region.whiten(unconstrained)
        if len(self._curved):
            z = torch.cat(
                [z, ((self._natural(unconstrained) - self._centre) / self._spread)[:, self._curved]], 1
            )
        return soften(z)
