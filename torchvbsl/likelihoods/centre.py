"""The summaries' spread at the centre of the posterior, learnt while the fit finds that centre."""

import math

import torch
from torch import Tensor

from torchvbsl.storage.stateful import Stateful

_FIRST_ROWS_A_SUMMARY = 5
_MOST_ROWS_A_SUMMARY = 20


class Centre(Stateful):
    """Pools the noise of the latest draws, so that it follows the fit and costs no simulations.

    The figures change only when a window of rows is full. Windows double in length: up to a limit for a
    variational fit, which averages over them, and without end for a Markov chain, whose target must settle.
    """

    saved = (
        "scale",
        "correlation",
        "rows",
        "updates",
        "_products",
        "_log_sds",
        "_varying",
        "_seen",
        "_window",
    )

    def __init__(self, dim: int, like: Tensor) -> None:
        self.scale = like.new_ones(dim)
        self.correlation = self.scale.diag()
        self.rows = 0.0
        """The effective degrees of freedom behind `correlation`."""
        self.updates = 0
        self._window = float(max(100, _FIRST_ROWS_A_SUMMARY * dim))
        self._start_window()

    def _start_window(self) -> None:
        self._products = torch.zeros_like(self.correlation)
        self._log_sds = torch.zeros_like(self.scale)
        self._varying = torch.zeros_like(self.scale)
        self._seen = 0.0

    def add(self, centred: Tensor, count: Tensor) -> None:
        """`centred` is `[S, N, d]` with zeros for failed rows, and `count` the `[S]` valid rows."""
        freedom = (count - 1).clamp_min(0)[:, None]
        sd = (centred.square().sum(1) / freedom).sqrt()
        varies = (sd > 0) & sd.isfinite()
        # Each draw in its own units, or the noisiest corner of a wide prior would outweigh the rest.
        standardised = (centred * sd.reciprocal().where(varies, 0.0)[:, None]).flatten(0, 1)
        self._products = self._products.addmm(standardised.T, standardised)
        self._log_sds = self._log_sds + (freedom * sd.log()).where(varies, 0.0).sum(0)
        self._varying = self._varying + (freedom * varies).sum(0)
        self._seen += float(freedom.sum())

    def update(self, settling: bool) -> bool:
        """Close the window if it is full, and say whether it was."""
        if self._seen < self._window:
            return False
        # Later windows count for more, so the way in from the prior is forgotten while the memory grows.
        weight = 5 / (self.updates + 5)
        log_scale = self.scale.log().lerp(self._log_sds / self._varying, weight)
        self.scale = log_scale.exp().where(self._varying > 0, self.scale)
        norms = self._products.diagonal().sqrt().clamp_min(1.0)
        self.correlation = self.correlation.lerp(self._products / norms.outer(norms), weight).fill_diagonal_(
            1.0
        )
        self.rows = 1 / ((1 - weight) ** 2 / max(self.rows, 1.0) + weight**2 / self._seen)
        self.updates += 1
        longest = math.inf if settling else max(100.0, _MOST_ROWS_A_SUMMARY * len(self.scale))
        self._window = min(2 * self._window, longest)
        self._start_window()
        return True

    def principal_axes(self) -> Tensor:
        """`[d, d]`, one a column. Of the rotations that decorrelate, this leaves most on the diagonal."""
        return torch.linalg.eigh(self.correlation).eigenvectors
