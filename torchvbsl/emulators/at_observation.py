"""An emulator module together with the observed data, which makes it a likelihood."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator, EmulatorSettings
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.rows import Rows, in_both_coordinates
from torchvbsl.emulators.tensors import to_tensors

_POINTS_IN_CACHE = 1024


@dataclass
class ModuleSettings(EmulatorSettings):
    """The settings of an emulator that is an `EmulatorModule`."""

    @abstractmethod
    def train(self, rows: Rows) -> EmulatorModule: ...

    def fit(self, rows: Rows) -> Emulator:
        return AtObservation(self.train(rows), rows)


class AtObservation(Emulator):
    """An `Emulator` made of a `module` and what that lacks: the observation and the user's units."""

    def __init__(self, module: EmulatorModule, rows: Rows) -> None:
        super().__init__(rows)
        self.module, self.local, self.size, self.factors = module, module.local, module.size, module.factors
        self.learns_summaries = module.learns_summaries
        self.data = self.observed[None]
        """`[n, d]`: the one observed data set, or the observed trials."""
        self._natural, self._nearby, self._seed = rows.natural, rows.nearby, rows.seed

    @cached_property
    def _encoded(self) -> Tensor:
        return self.module.encode(self.observed[None])[None]

    def theta(self, unconstrained: Tensor) -> Tensor:
        return in_both_coordinates(unconstrained, self._natural)

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        return self.module.log_prob(summaries, self.theta(unconstrained))

    def log_prob_table(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        encoded = self.module.encode(summaries.flatten(0, 1)).unflatten(0, summaries.shape[:2])
        return self.module.members(encoded, self.theta(unconstrained)).mean(0).double()

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        parts = self.theta(unconstrained).split(_POINTS_IN_CACHE)
        values = torch.cat([self.module.members(self._encoded, part[None]).mean(0)[0, 0] for part in parts])
        return values.double().nan_to_num(-math.inf, -math.inf, -math.inf)

    def state(self) -> Any:
        return to_tensors(self.module) if self.module.trains_on else None

    @property
    def lacks_fit(self) -> bool:
        return self.module.lacks_fit

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        return self._nearby(unconstrained) if self.local else super().in_training_range(unconstrained)

    @torch.no_grad()
    def deviations(self, draws: Tensor) -> Tensor:
        return self.module.deviations(self.observed, self.theta(draws))

    @torch.no_grad()
    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        return self.module.log_evidence(self.observed, self.theta(unconstrained), log_weights, generator)

    def figures(self, draws: Tensor) -> dict[str, float]:
        return self.module.figures(self.observed, self.theta(draws))
