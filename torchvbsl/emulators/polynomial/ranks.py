"""Normal scores, which make summaries from a wide region tame enough to regress on."""

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_FARTHEST = 5.0


class NormalScores(TensorModule):
    """Maps each column of `[n, d]` summaries monotonically to about N(0, 1).

    A value beyond their range keeps some of its distance, in units of the tail's spread. Held at the edge, it
    would shrink the posterior there. Left far out, it would magnify every error of the regression.
    """

    def __init__(self, summaries: Tensor) -> None:
        super().__init__()
        self._ordered = ordered = summaries.T.contiguous().sort().values
        count = len(summaries)
        self._lowest, self._highest = ordered[:, 0], ordered[:, -1]
        self._whole = (self._highest - self._lowest) / 4
        self._upper = ((self._highest - ordered[:, (count - 1) * 84 // 100]) / 1.5).maximum(self._whole / 4)
        self._lower = ((ordered[:, count * 16 // 100] - self._lowest) / 1.5).maximum(self._whole / 4)

    def forward(self, summaries: Tensor) -> Tensor:
        """The normal scores of `[..., d]` summaries, in the same shape. NaN stays NaN."""
        ordered, columns = self._ordered, summaries.reshape(-1, summaries.shape[-1]).T.contiguous()
        ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
        scores = torch.special.ndtri((ranks.double() + 1) / (2 * ordered.shape[1] + 2)).T.reshape(
            summaries.shape
        )
        above = (summaries - self._highest).clamp_min(0) / self._upper
        below = (self._lowest - summaries).clamp_min(0) / self._lower
        return (scores + above - below).clamp(-_FARTHEST, _FARTHEST).where(self._whole > 0, 0 * summaries)
