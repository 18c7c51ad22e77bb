"""The simulations nearest to the observation, kept in bounded memory."""

from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.baselines.adjustment import epanechnikov
from torchvbsl.storage.stateful import Stateful


class Accepted(NamedTuple):
    """The accepted draws, with their kernel and importance weights and the largest distance among them."""

    unconstrained: Tensor
    offsets: Tensor
    """The summaries less the observed ones, in units of their spread."""
    weights: Tensor
    tolerance: float


class Nearest(Stateful):
    """The `capacity` simulations nearest to the observation.

    Failed simulations are never kept, so the chance of a valid one is a factor of the likelihood.
    """

    saved = ("capacity", "unconstrained", "offsets", "log_weights", "scale", "seen")
    stored_as = MappingProxyType({"unconstrained": "free"})

    def __init__(self, capacity: int, dim: int, observed: Tensor) -> None:
        self.capacity, self._observed = capacity, observed
        self.unconstrained, self.offsets = observed.new_zeros(0, dim), observed.new_zeros(0, len(observed))
        self.log_weights = observed.new_zeros(0)
        self.scale: Tensor | None = None
        """The summaries' spread, fixed when the first simulation is discarded, to judge all alike."""
        self.seen = 0

    def grow(self, capacity: int) -> None:
        self.capacity = max(self.capacity, capacity)

    def add(self, unconstrained: Tensor, summaries: Tensor, log_weights: Tensor) -> None:
        valid = summaries.isfinite().all(1) & log_weights.isfinite()
        rows = (
            torch.cat([self.unconstrained, unconstrained[valid]]),
            torch.cat([self.offsets, summaries[valid] - self._observed]),
            torch.cat([self.log_weights, log_weights[valid]]),
        )
        order = torch.arange(len(rows[0]))
        if len(order) > self.capacity:
            self.scale = _spread(rows[1]) if self.scale is None else self.scale
            order = (rows[1] / self.scale).norm(dim=1).argsort(stable=True)[: self.capacity]
        self.unconstrained, self.offsets, self.log_weights = (values[order] for values in rows)
        self.seen += len(unconstrained)

    def accepted(self, count: int) -> Accepted:
        offsets = self.offsets / (_spread(self.offsets) if self.scale is None else self.scale)
        distances, order = (part[:count] for part in offsets.norm(dim=1).sort(stable=True))
        weights = (epanechnikov(distances).log() + self.log_weights[order]).softmax(0)
        return Accepted(self.unconstrained[order], offsets[order], weights, float(distances[-1]))


def _spread(offsets: Tensor) -> Tensor:
    """Each summary's median absolute deviation as an sd, or its mean absolute deviation if that is zero."""
    deviations = (offsets - offsets.median(0).values).abs()
    robust, plain = 1.4826 * deviations.median(0).values, deviations.mean(0)
    return robust.where(robust > 0, plain.where(plain > 0, 1.0))
