"""The source of a fit that has stored rows and no simulator."""

import math

import torch
from torch import Tensor

from torchvbsl.problem import grids
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.pilot import Draw, left_out
from torchvbsl.problem.screening import Findings, screen
from torchvbsl.run.budget import BudgetExhausted

_FEWEST_ROWS = 16
_SCREENED_ROWS = 512


class Recorded(Experiment):
    """An `Experiment` that reads stored simulations and makes no new ones."""

    def prepare(self, draw: Draw, most_screened: float = math.inf) -> None:
        """Screens the summaries on stored rows. Without pairs at one θ, a lack of noise cannot show."""
        reuse = self.reuse
        assert reuse is not None
        self._observe_raw(most_screened)
        if self.run.checkpoint.track("experiment", self):
            self._summarize_observed()
            return
        self.row_shape, self.dtype = tuple(self._data.shape), reuse.store.dtype
        if reuse.store.keep == "data":
            reuse.store.require_shape(self.row_shape)
            if len(reuse.unconstrained):
                self._settle_gaps(
                    reuse.read(
                        torch.arange(min(len(reuse.unconstrained), 16), device=reuse.unconstrained.device),
                        lambda data, _: data,
                    )
                )
            self.row_shape = (
                reuse.store.shape
                if len(reuse.store.shape) >= self._data.squeeze().ndim and len(reuse)
                else self.row_shape
            )
        elif self._data.is_floating_point():
            self.dtype = self._data.dtype
        self._summarize_observed()
        dim = len(self._all_observed)
        wanted = max(_SCREENED_ROWS, 2 * dim + 24) if dim <= most_screened else 64
        numbers = torch.randperm(len(reuse.unconstrained), generator=self.run.generator(), device="cpu")[
            :wanted
        ]
        rows = self._all_observed.new_zeros(0, dim)
        if len(numbers):
            rows = reuse.read(numbers.to(reuse.unconstrained.device), self._summarize_stored)
        rows = rows[rows.isfinite().all(1)]
        if len(rows) < _FEWEST_ROWS:
            raise BudgetExhausted(self.run.budget.exhausted)
        first, second = rows[: len(rows) // 2 * 2].chunk(2)
        found = screen(first, second, self._all_observed) if most_screened else Findings([], [], [])
        found = Findings(found.constant if dim <= most_screened else [], found.redundant, [])
        self.kept, self.constant = (
            sorted(set(range(dim)) - {*found.constant, *found.redundant}),
            found.constant,
        )
        if not self.kept:
            raise ValueError(f"{reuse.store} holds no summary that varies.")
        for sentence in left_out(found, self._all_labels):
            self.run.warn(sentence)
        self.resolution = grids.resolution(rows, self._all_observed)[self.kept]
        self.pilot = reuse.unconstrained[:0], rows[:0, self.kept]

    def simulate(self, free: Tensor) -> Tensor:
        raise BudgetExhausted(self.run.budget.exhausted)
