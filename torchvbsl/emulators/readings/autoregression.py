"""The filter that makes noise independent where it carries over from one reading to the next."""

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_ORDER = 4
_WORTHWHILE = 0.04
"""The nats that a lag must gain in each data set, beyond what chance would gain."""


class Autoregression(TensorModule):
    """Subtracts from each reading what the earlier ones of its channel predict. The Jacobian is 1."""

    def __init__(self, residuals: Tensor, previous: Tensor, channels: Tensor) -> None:
        """`previous` is `[d]`: the reading before each, or -1. `channels` is `[d, C]` indicators."""
        super().__init__()
        lags = [previous]
        while len(lags) < _ORDER:
            lags.append(previous[lags[-1]].where(lags[-1] >= 0, -1))
        self._lags = torch.stack(lags)
        residuals = residuals / residuals.square().mean(1, keepdim=True).sqrt().clamp_min(1e-300)
        columns = torch.cat([residuals[:, self._lags] * (self._lags >= 0), residuals[:, None]], 1).permute(
            2, 1, 0
        )
        moments = torch.tensordot(channels.T, columns @ columns.mT, 1)
        factor = torch.linalg.cholesky(moments + torch.diag_embed(1e-9 * moments.diagonal(0, 1, 2) + 1e-200))
        parts = factor[:, -1, :-1]
        gains = (parts / factor[:, -1, -1:]).square() * channels.sum(0)[:, None] / 2
        worthwhile = (gains > _WORTHWHILE + 6 / len(residuals)).flip(1).cumsum(1).flip(1) > 0
        slopes = torch.linalg.solve_triangular(
            factor[:, :-1, :-1].mT, (parts * worthwhile)[..., None], upper=True
        )
        self.order = int(worthwhile.sum(1).max())
        self._slopes = (channels @ slopes[..., 0]).T * (self._lags >= 0)

    def forward(self, values: Tensor) -> Tensor:
        """The filtered readings: `[..., d]` to `[..., d]`."""
        filtered = values
        for lag, slope in zip(self._lags[: self.order], self._slopes, strict=False):
            filtered = filtered.addcmul(values[..., lag], slope, value=-1)
        return filtered

    def inverse(self, filtered: Tensor) -> Tensor:
        values = filtered.clone()
        for j in range(values.shape[1] if self.order else 0):
            values[:, j] += values[:, self._lags[:, j]] @ self._slopes[:, j]
        return values
