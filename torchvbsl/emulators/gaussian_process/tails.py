"""The tails of a process's residuals: one Gaussian, or a narrow and a wide one."""

import itertools

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_RATIOS, _WIDE_SHARES = (3.0, 8.0, 20.0, 50.0), (0.05, 0.15, 0.3, 0.5, 0.7)
_WORTHWHILE = 3.0
"""The nats by which a mixture must make the residuals likelier than one Gaussian does."""


class Tails(TensorModule):
    """The likeliest mixture of two Gaussians, with mean variance 1, for `[n, d]` standardised residuals."""

    def __init__(self, residuals: Tensor) -> None:
        super().__init__()
        self._dim, squares = residuals.shape[1], residuals.square().sum(1)
        pairs = residuals.new_tensor([(1.0, 0.5), *itertools.product(_RATIOS, _WIDE_SHARES)])
        ratios, shares = (
            torch.stack([pairs[:, 0] ** 0, pairs[:, 0]], 1),
            torch.stack([1 - pairs[:, 1], pairs[:, 1]], 1),
        )
        self._variances, self._shares = ratios / (ratios * shares).sum(1, True), shares
        heights = self(squares[:, None] * self._dim / squares.mean()).sum(0)
        heights[0] += _WORTHWHILE
        self._variances, self._shares = self._variances[heights.argmax()], shares[heights.argmax()]

    def forward(self, squares: Tensor) -> Tensor:
        """The log density of residuals of these squared lengths, without the constant in `2π`."""
        return self._terms(squares).logsumexp(-1)

    def precision(self, squares: Tensor) -> Tensor:
        """The expected precision of a residual of each squared length."""
        return self._terms(squares).softmax(-1) @ self._variances.reciprocal()

    def _terms(self, squares: Tensor) -> Tensor:
        return (
            self._shares.log()
            - (squares[..., None] / self._variances + self._dim * self._variances.log()) / 2
        )
