"""The source of each batch: rows stored by earlier fits, and the simulator where those are lacking."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.auto.batches import SMALLEST
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.simulation.store import StoredRows
from torchvbsl.storage.stateful import Stateful

_MOST_FOR_A_DENSITY = 1024
_DRAWS_BESIDE_HOLES = 4
_THINNEST_COVER = 20
"""Stored rows cover a place if their count per unit of posterior mass there exceeds this."""
_BATCHES_IN_FEW_ROUNDS = 48
"""Under a limit on rounds, the remaining rounds aim at this many batches of the usual size in all."""
_CANDIDATES = 512
"""An emulator that picks its runs chooses among this many draws, unless the batch would take most."""


class Schedule(NamedTuple):
    """The user's limits on batches, as in `Auto`."""

    rounds: int | None = None
    batch_size: int | None = None


class BatchSource(Stateful):
    """The source of batches. A stored row is chosen by its θ alone, so it is as good a check as a new one."""

    saved = ("waits",)

    def __init__(self, problem: Problem, run: Run, schedule: Schedule) -> None:
        self._problem, self._run, self._rounds = problem, run, schedule.rounds or math.inf
        assert problem.source.pilot is not None
        self._no_rows, self._multiple = problem.source.pilot[1][:0], schedule.batch_size
        self._reserve = problem.source.reuse
        if self._reserve is None:  # This reserve stays empty, unless the checkpoint is of version 1.
            self._reserve = StoredRows(problem.start.loc[None][:0], self._no_rows)
            run.checkpoint.track("auto.reserve", self._reserve)
        self._covered: tuple[Mixture, Tensor] | None = None
        self._closed_by: str | None = None
        self.waits = 0
        run.checkpoint.track("auto.batch_source", self)

    @property
    def limits_rounds(self) -> bool:
        return math.isfinite(self._rounds)

    @property
    def exhausted(self) -> str:
        """The start of a sentence that says why no more rows are available."""
        if self._closed_by is None and self.is_out_of_rounds:
            return f"The limit of rounds={self._rounds} was reached"
        return self._closed_by or self._run.budget.exhausted

    @property
    def is_out_of_rounds(self) -> bool:
        return self.waits >= self._rounds

    def close(self, limit: str) -> None:
        """Makes no more rows available. `limit` is the start of a sentence that says why."""
        self._closed_by = limit

    def available(self, proposal: Mixture) -> float:
        """The most rows that a batch from `proposal` can have, new and stored together."""
        return 0 if self._closed_by else self._affordable + len(self._candidates(proposal))

    def enlarged(self, size: int, usual: int) -> int:
        """The batch `size`, raised under a limit on rounds so that the rounds left can finish the fit."""
        left = self._rounds - self.waits
        if not 0 < left < math.inf:
            return size
        wanted = max(size * (2 if left == 1 else 1), _BATCHES_IN_FEW_ROUNDS * usual / left)
        return int(max(SMALLEST, min(wanted, self._run.budget.remaining / left)))

    def filled(self, size: int, available: float) -> int:
        """The nearest multiple of the user's batch size, if there is one, as far as rows are `available`."""
        if self._multiple is None:
            return size
        return int(min(available, self._multiple * max(1, round(size / self._multiple))))

    def batch(
        self, proposal: Mixture, size: int, least: int, pick: Callable[[Tensor, int], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """A batch's unconstrained coordinates and summaries, spread like `proposal`, in random order.

        It has about `size` rows, or as few as `least` if some are stored rows. `pick` chooses the θ to
        simulate from a larger set of draws.
        """
        generator, prior, candidates = self._run.generator(), self._problem.prior, self._candidates(proposal)
        affordable = int(min(size, self._affordable))
        draws = _CANDIDATES if pick and affordable > 0 and 2 * size <= _CANDIDATES else size
        new, old = (
            proposal.sample(draws * (_DRAWS_BESIDE_HOLES if prior.has_holes else 1), generator),
            candidates[:0],
        )
        if prior.has_holes:
            new = new[prior.allows(new)][:draws]
        if pick and len(new) > size:
            new = pick(new, size)
        if len(candidates) > 2 * prior.dim + 4:
            new, old = self._share(proposal, new, candidates, generator, least)
        elif affordable < size:
            old = candidates
        new = new[_shuffled(new, generator)[:affordable]]
        made = self._problem.source.simulate(new) if len(new) else self._no_rows
        taken = self._reserve.take(old, self._problem.source.summarize_stored) if len(old) else self._no_rows
        self.waits += bool(len(new))
        unconstrained = torch.cat([new, self._reserve.unconstrained[old]])
        order = _shuffled(unconstrained, generator)
        return unconstrained[order], torch.cat([made, taken])[order]

    def covered(self, proposal: Mixture, posterior: Mixture, rows: Tensor, draws: Tensor) -> Tensor:
        """`[B]`: whether each posterior draw lies among the `rows`. New rows follow `proposal`."""
        inside = proposal.covers(draws)
        if not self._reserve.used.any():
            return inside
        surplus = self._density(rows[:: 1 + len(rows) // _MOST_FOR_A_DENSITY]).log_prob(draws)
        return inside & (surplus - posterior.log_prob(draws) > math.log(_THINNEST_COVER / len(rows)))

    def _density(self, unconstrained: Tensor) -> Mixture:
        return fit_mixture(unconstrained[:_MOST_FOR_A_DENSITY], 8, 0.1, self._run.budget.require)

    @property
    def _affordable(self) -> float:
        return self._run.budget.remaining if self.waits < self._rounds else 0

    def _share(
        self, proposal: Mixture, new: Tensor, candidates: Tensor, generator: torch.Generator, least: int
    ) -> tuple[Tensor, Tensor]:
        """Splits a batch into the θ to simulate and the indices of the stored rows to reuse.

        The stored `candidates` are thinned where they are denser than the batch, and the `new` draws where
        stored rows can stand in for them.
        """
        stored, size, affordable = (
            self._reserve.unconstrained[candidates],
            len(new),
            int(min(len(new), self._affordable)),
        )
        density = self._density(stored[_shuffled(stored, generator)])

        def surplus(unconstrained: Tensor) -> tuple[Tensor, Tensor]:
            """The log ratio of stored to wanted rows at each point, and the log of a uniform draw."""
            ratio = (
                density.log_prob(unconstrained)
                - proposal.log_prob(unconstrained)
                + math.log(len(stored) / size)
            )
            return ratio, torch.rand(len(unconstrained), generator=generator, device="cpu").to(
                unconstrained
            ).log()

        ratio, chance = surplus(new)
        new = new[ratio < chance]
        spared = size - len(new)
        if affordable and not self.limits_rounds and spared:
            # Stored rows may settle the fit, or show that it needs less, so they go ahead of new ones.
            new = new[
                _shuffled(new, generator)[: 0 if spared >= least else max(least - spared, len(new) // 2)]
            ]
            size = spared + len(new)
        ratio, chance = surplus(stored)
        # What the budget cannot buy is made up with the next best rows.
        count = min(len(stored), size - min(len(new), affordable))
        return new, candidates[(ratio + chance).topk(count, largest=False).indices]

    def _candidates(self, proposal: Mixture) -> Tensor:
        """The indices of the unused stored rows that `proposal` covers."""
        reserve = self._reserve
        if self._covered is None or self._covered[0] is not proposal:
            self._covered = (
                proposal,
                proposal.covers(reserve.unconstrained) if len(reserve.unconstrained) else reserve.used,
            )
        return (self._covered[1] & ~reserve.used).nonzero()[:, 0]


def _shuffled(rows: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)
