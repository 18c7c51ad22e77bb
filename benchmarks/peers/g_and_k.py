"""The g-and-k problem in plain NumPy, which every tool imports.

The parameters are the unbounded ones, whose prior is normal, so that no tool has to handle a bound.
"""

import time

import numpy as np
from scipy.special import expit, ndtri

ASYMMETRY = 0.8
BLOCK = 16
"""Rows simulated at once. They stay in the cache, so a row costs the same in any size of batch."""


class GAndK:
    def __init__(self, returns: list[list[float]]) -> None:
        data = np.array(returns)
        self.series, self.length = data.shape
        self.pairs = np.tril_indices(self.series, -1)
        self.prior_sd = np.array([2.0] * 4 * self.series + [1.75] * len(self.pairs[0]))
        self.seconds = 0.0
        """CPU time spent in `simulate` so far."""
        self._octiles = [(self.length * j - 1) // 8 for j in range(1, 8)]
        scores = ndtri(np.arange(1, self.length + 1) / (self.length + 1))
        self._unit_scores = scores / np.linalg.norm(scores)
        self.observed = self._summarise(data[None])[0]

    def simulate(self, unconstrained: np.ndarray, rng=np.random) -> np.ndarray:
        """Unbounded parameters `[B, p]` to summaries `[B, p]`."""
        started = time.process_time()
        marginals, factor = self._constrain(np.asarray(unconstrained, dtype=float))
        summaries = np.empty(unconstrained.shape)
        for first in range(0, len(unconstrained), BLOCK):
            rows = slice(first, first + BLOCK)
            location, scale, g, k = np.moveaxis(marginals[rows], -1, 0)[..., None]
            z = rng.standard_normal((len(location), self.series, self.length))
            if self.series > 1:
                z = factor[rows] @ z
            data = location + scale * (1 + ASYMMETRY * np.tanh(g / 2 * z)) * (1 + z * z) ** k * z
            summaries[rows] = self._summarise(data)
        self.seconds += time.process_time() - started
        return summaries

    def natural(self, unconstrained: np.ndarray) -> np.ndarray:
        """To the reference's parameters: `A, B, g, k` for each series, then the correlations."""
        marginals, factor = self._constrain(np.asarray(unconstrained, dtype=float))
        correlations = (factor @ factor.swapaxes(1, 2))[:, *self.pairs]
        return np.column_stack([marginals.reshape(len(unconstrained), -1), correlations])

    def _constrain(self, unconstrained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The marginals' parameters `[B, series, 4]` and the copula's Cholesky factor."""
        a, b, g, k = np.moveaxis(unconstrained[:, : 4 * self.series].reshape(-1, self.series, 4), -1, 0)
        marginals = [0.1 * np.tanh(a / 20), 0.05 * expit(b), 2 * expit(g) - 1, 0.7 * expit(k) - 0.2]
        angles = np.zeros((len(unconstrained), self.series, self.series))
        angles[:, *self.pairs] = np.pi * expit(unconstrained[:, 4 * self.series :])
        factor = np.cos(angles)
        factor[..., 1:] *= np.sin(angles[..., :-1]).cumprod(-1)
        return np.stack(marginals, -1), factor

    def _summarise(self, data: np.ndarray) -> np.ndarray:
        """`[B, series, n]` to four octile statistics a series, then the normal scores' correlations."""
        e1, e2, e3, e4, e5, e6, e7 = np.moveaxis(np.sort(data)[..., self._octiles], -1, 0)
        spread = e6 - e2
        statistics = [e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread]
        marginal = np.stack(statistics, -1).reshape(len(data), -1)
        if self.series == 1:
            return marginal
        scores = np.empty_like(data)
        np.put_along_axis(scores, data.argsort(), self._unit_scores, -1)
        return np.column_stack([marginal, (scores @ scores.swapaxes(1, 2))[:, *self.pairs]])
