"""The summaries' sds and correlations at the centre of the posterior, learnt while the fit finds it."""

import math

import torch
from torch import Tensor

from torchvbsl.storage.stateful import Stateful

_FIRST_ROWS_A_SUMMARY = 5
_MOST_ROWS_A_SUMMARY = 20


class Centre(Stateful):
    """A running estimate of the summaries' sds and correlations, from the fit's own latest simulations.

    The estimate changes only when a window of rows is full. Windows double in length: up to a limit for a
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
        """Adds centred summaries `[S, N, d]`, zero in failed rows. `count`, `[S]`, counts the valid rows."""
        freedom = (count - 1).clamp_min(0)[:, None]
        sd = (centred.square().sum(1) / freedom).sqrt()
        varies = (sd > 0) & sd.isfinite()
        # Each draw is standardised, or the noisiest corner of a wide prior would outweigh the rest.
        standardised = (centred * sd.reciprocal().where(varies, 0.0)[:, None]).flatten(0, 1)
        self._products = self._products.addmm(standardised.T, standardised)
        self._log_sds = self._log_sds + (freedom * sd.log()).where(varies, 0.0).sum(0)
        self._varying = self._varying + (freedom * varies).sum(0)
        self._seen += float(freedom.sum())

    def update(self, settling: bool) -> bool:
        """Updates the estimate if the window is full, and returns whether it was. `settling` marks MCMC."""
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
        """The correlation's eigenvectors, as columns of `[d, d]`: the axes on which to shrink."""
        return torch.linalg.eigh(self.correlation).eigenvectors
