"""A record of recent simulations, standardised at their own theta, for the check of normality."""

import math

import torch
from torch import Tensor

from torchvbsl.likelihoods.moments import Moments
from torchvbsl.storage.stateful import Stateful

_ROWS = 2000
_ROWS_A_DRAW = 250
_FEWEST_SIMULATIONS = 10
"""Rows that are scaled by the sd of fewer than this are visibly short-tailed."""
_REMEMBERED_DRAWS = 200


class ResidualRecord(Stateful):
    """A ring buffer of standardised summaries. It spans calls, since a Markov chain has few draws in each."""

    saved = ("rows", "observed", "_written", "_draws")

    def __init__(self, observed: Tensor) -> None:
        self.rows = observed.new_full((_ROWS, len(observed)), math.nan)
        self.observed = torch.zeros_like(observed)
        self._written = self._draws = 0

    def latest(self) -> tuple[Tensor | None, Tensor | None]:
        """The rows, with NaN for failed simulations, and the observed residual."""
        return (self.rows[: self._written], self.observed) if self._written else (None, None)

    def add(self, summaries: Tensor, moments: Moments, observed: Tensor) -> None:
        enough = (moments.successes >= _FEWEST_SIMULATIONS)[:, None]
        sd = moments.covariance.diagonal(dim1=1, dim2=2).sqrt()
        inverse = sd.reciprocal().where(sd > 1e-14 * moments.mean.abs(), 0.0).where(enough, math.nan)
        draws = _ROWS // min(summaries.shape[1], _ROWS_A_DRAW)
        rows = (summaries[:draws, :_ROWS_A_DRAW] - moments.mean[:draws, None]) * inverse[:draws, None]
        rows = rows.flatten(0, 1)
        self.rows[torch.arange(self._written, self._written + len(rows), device=rows.device) % _ROWS] = rows
        self._written += len(rows)
        self._draws = min(self._draws + len(sd), _REMEMBERED_DRAWS)
        # The residual is clamped, so that the way in from the prior is soon forgotten.
        latest = ((observed - moments.mean) * inverse).clamp(-10, 10).nanmean(0)
        self.observed = self.observed.lerp(latest, min(1.0, len(sd) / self._draws)).where(
            latest.isfinite(), self.observed
        )
