"""Adapts any emulator to whole-number parameters, each of which it sees only at the centre of its cell."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows


@dataclass
class OnGrid(EmulatorSettings):
    """The settings `inner`, fitted with each θ at the centre of the cell that rounds to its value."""

    inner: EmulatorSettings
    centred: Callable[[Tensor], Tensor]
    """The map from `[B, p]` unconstrained points to the centres of their cells."""

    @property
    def designs(self) -> bool:  # type: ignore[override]
        return self.inner.designs

    def fit(self, rows: Rows) -> Emulator:
        inner = self.inner.fit(dataclasses.replace(rows, unconstrained=self.centred(rows.unconstrained)))
        return _Centred(rows, inner, self.centred)

    def suits(self, rows: Rows) -> bool:
        return self.inner.suits(rows)

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return self.inner.fewest_rows(dim, summary_count)


class _Centred(Emulator):
    """An emulator that moves each point to the centre of its cell, and passes it to `inner`."""

    def __init__(self, rows: Rows, inner: Emulator, centred: Callable[[Tensor], Tensor]) -> None:
        super().__init__(rows)
        self._inner, self.local, self.size, self.powers = inner, inner.local, inner.size, inner.powers
        self.particles, self.factors, self.replicates = inner.particles, inner.factors, inner.replicates
        self.exhaustive, self.is_dear = inner.exhaustive, inner.is_dear
        self.learns_summaries = inner.learns_summaries
        self.designs, self.interpolates = inner.designs, inner.interpolates
        self._centred = lambda unconstrained: centred(
            unconstrained.reshape(-1, unconstrained.shape[-1])
        ).reshape(unconstrained.shape)

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        return self._inner.log_prob(self._centred(unconstrained), summaries)

    def log_prob_table(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        return self._inner.log_prob_table(self._centred(unconstrained), summaries)

    def state(self) -> Any:
        return self._inner.state()

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._inner.log_likelihood(self._centred(unconstrained))

    def rough_log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._inner.rough_log_likelihood(self._centred(unconstrained))

    def uncertainty(self, unconstrained: Tensor) -> float:
        return self._inner.uncertainty(self._centred(unconstrained))

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        return self._inner.log_evidence(self._centred(unconstrained), log_weights, generator)

    @cached_property
    def lacks_fit(self) -> bool:
        return self._inner.lacks_fit

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        return self._inner.in_training_range(self._centred(unconstrained)) | self._inner.in_training_range(
            unconstrained
        )

    def deviations(self, draws: Tensor) -> Tensor | None:
        return self._inner.deviations(self._centred(draws))

    def error(self, draws: Tensor) -> Tensor:
        return self._inner.error(self._centred(draws))

    def figures(self, draws: Tensor) -> dict[str, float]:
        return self._inner.figures(self._centred(draws))

    def sample(self, unconstrained: Tensor) -> Tensor:
        return self._inner.sample(self._centred(unconstrained))

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        return self._inner.most_informative(self._centred(candidates), count)

    def surprise(self, unconstrained: Tensor, clean: Tensor) -> Tensor:
        return self._inner.surprise(self._centred(unconstrained), clean)

    def misspecified(self, draws: Tensor) -> list[int]:
        return self._inner.misspecified(self._centred(draws))
