"""Where a batch comes from: rows that were paid for before, and the simulator where those are lacking."""

import math

import torch
from torch import Tensor

from torchvbsl.auto.mixtures import Mixture, fit_mixture
from torchvbsl.problem.problem import Problem
from torchvbsl.run.run import Run
from torchvbsl.simulation.store import Reserve

_MOST_FOR_A_DENSITY = 4096


class Supply:
    """A row is chosen by its θ alone, so one from the reserve checks an emulator as well as a new one."""

    def __init__(self, problem: Problem, run: Run, reserve: Reserve) -> None:
        self._problem, self._run, self._reserve = problem, run, reserve

    def available(self, proposal: Mixture) -> float:
        return self._run.budget.remaining + len(self._candidates(proposal))

    def batch(self, proposal: Mixture, size: int) -> tuple[Tensor, Tensor]:
        """About `size` free coordinates and their summaries, spread like `proposal`, in random order."""
        generator, prior, candidates = self._run.generator(), self._problem.prior, self._candidates(proposal)
        affordable = int(min(size, self._run.budget.remaining))
        new, old = proposal.sample(size, generator), candidates[:0]
        if len(candidates) > 2 * prior.dim + 4:
            new, old = self._share(proposal, new, candidates, generator, affordable)
        elif affordable < size:
            old = candidates
        new = new[_shuffled(new, generator)[:affordable]]
        if prior.has_holes:
            new = new[prior.allows(new)]
        made = [self._problem.source.simulate(new)] if len(new) else []
        free, summaries = torch.cat([new, self._reserve.free[old]]), [*made, self._reserve.take(old)]
        order = _shuffled(free, generator)
        return free[order], torch.cat(summaries)[order]

    def _share(
        self, proposal: Mixture, new: Tensor, candidates: Tensor, generator: torch.Generator, affordable: int
    ) -> tuple[Tensor, Tensor]:
        """Thins the candidates where they are denser than the batch, and `new` where they can stand in."""
        stored, size = self._reserve.free[candidates], len(new)
        sample = stored[_shuffled(stored, generator)[:_MOST_FOR_A_DENSITY]]
        density = fit_mixture(sample, 8, 0.05, self._run.budget.require)

        def surplus(free: Tensor) -> tuple[Tensor, Tensor]:
            """The log of the stored rows there over the wanted ones, and the log of a uniform draw."""
            ratio = density.log_prob(free) - proposal.log_prob(free) + math.log(len(stored) / size)
            return ratio, torch.rand(len(free), generator=generator, device="cpu").to(free).log()

        ratio, chance = surplus(new)
        new = new[ratio < chance]
        ratio, chance = surplus(stored)
        # What the budget cannot buy is made up with the next best rows.
        count = min(len(stored), size - min(len(new), affordable))
        return new, candidates[(ratio + chance).topk(count, largest=False).indices]

    def _candidates(self, proposal: Mixture) -> Tensor:
        unused = (~self._reserve.used).nonzero()[:, 0]
        return unused[proposal.covers(self._reserve.free[unused])] if len(unused) else unused


def _shuffled(rows: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)
