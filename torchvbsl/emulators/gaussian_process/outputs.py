"""The scale on which each output is emulated, and the covariance of few residuals."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_KNEES = (30.0, 1.0, 0.03)
"""The choices of where `asinh` bends, in an output's usual sizes: from nearly linear to nearly a log."""
_UNDERSHOOT = 1e-4
"""How far below zero a solver may leave a positive quantity, as a share of its largest value."""
_FOLDS = 5


class OutputScale(TensorModule):
    """The map `asinh(y / knee)`, with the knee that gives each output the best leave-one-out predictions."""

    def __init__(self, outputs: Tensor, leave_one_out: Tensor) -> None:
        """`outputs` is `[n, m]`, and `leave_one_out` maps them to the residuals of the last rows."""
        super().__init__()
        near, largest = outputs[-len(leave_one_out) :], outputs.abs().amax(0)
        size = near.abs().quantile(0.6, dim=0)
        size = size.where(size > 0, near.abs().mean(0)).maximum(1e-12 * near.abs().amax(0))
        is_count = (outputs == outputs.round()).all(0)
        knees = (size.where(size > 0, 1.0) * size.new_tensor(_KNEES)[:, None]).maximum(is_count.double())
        misfits = []
        for knee in knees:
            squares = (leave_one_out @ (outputs / knee).asinh()).square().mean(0)
            misfits.append((squares + 1e-24).log() / 2 + near.hypot(knee).log().mean(0))
        gaps = torch.stack(misfits) - misfits[0]
        # Outputs of one simulator are mostly alike, so each one's choice leans towards that of all.
        self._knee = knees.gather(0, (gaps + gaps.mean(1, keepdim=True)).argmin(0)[None])[0]
        # A rate must stay above zero, and a chance below one, wherever the process wanders.
        is_positive = outputs.amin(0) >= -_UNDERSHOOT * largest
        self._lowest = (1e-9 * self._knee).where(is_positive, -math.inf)
        self._highest = torch.full_like(size, 1 - 1e-9).where(is_positive & (largest <= 1).all(), math.inf)

    def forward(self, outputs: Tensor) -> Tensor:
        return (outputs / self._knee).asinh()

    def inverse(self, values: Tensor) -> Tensor:
        grown = values.clamp(-60, 60).exp()  # One `exp` is quicker than `sinh`.
        return ((grown - grown.reciprocal()) * (self._knee / 2)).clamp(self._lowest, self._highest)

    def log_slope(self, outputs: Tensor) -> Tensor:
        """The log Jacobian determinant of `forward`: `[..., m]` to `[...]`."""
        return -outputs.hypot(self._knee).log().sum(-1)


def held_out_covariance(rows: Tensor) -> Tensor:
    """The covariance of `[n, r]` centred rows, with the variance along each axis measured on other rows.

    A sample covariance's smallest eigenvalues are far too small, and this splitting corrects them (Lam 2016).
    """
    total, folds = rows.T @ rows, min(_FOLDS, len(rows))
    covariance = torch.zeros_like(total)
    for fold in range(folds):
        held = rows[fold::folds]
        axes = torch.linalg.eigh(total - held.T @ held).eigenvectors
        covariance += (axes * (held @ axes).square().sum(0)) @ axes.T
    return covariance / len(rows)


def principal_axes(covariance: Tensor, floor: float = 1e-14) -> tuple[Tensor, Tensor]:
    """The eigenvalues, in falling order and at least `floor` times the largest, and the axes as columns."""
    variances, axes = torch.linalg.eigh(covariance)
    return variances.flip(0).clamp_min(floor * float(variances[-1]) + 1e-200), axes.flip(1)
