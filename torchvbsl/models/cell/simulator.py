"""Cells that move and divide on a lattice, in plain torch.

A step has a move phase and a birth phase. A phase has one trial for each cell, and a trial becomes an attempt
with probability `p_move` or `p_birth`. An attempt picks a random cell and a random neighbouring site, and
succeeds if that site is empty.

The attempts in one simulation happen in sequence, so this code is slow unless the batch is large. To avoid
waiting for the device, each phase runs as many attempts as any row of the batch could need, and a row's
surplus attempts do nothing.
"""

import numpy as np
import torch
from torch import Tensor

from torchvbsl.devices import constant

STEPS_PER_IMAGE = 2
_STRETCHES = 4
"""How many times the host reads the numbers of cells, to keep its bounds on the attempts tight."""
_OVERFLOW = 1e-12
"""The chance that a row has more attempts in a phase than the bound."""


class _Colonies:
    """A batch of lattices, each flattened inside a border of occupied sites that stops cells leaving."""

    def __init__(self, initial: Tensor, theta: Tensor, generator: torch.Generator | None) -> None:
        inside = torch.nn.functional.pad(initial, (1, 1, 1, 1), value=False)
        walled = torch.nn.functional.pad(initial, (1, 1, 1, 1), value=True)
        self.occupied = walled.flatten().repeat(len(theta), 1)
        self.image = self.occupied.unflatten(1, walled.shape)[:, 1:-1, 1:-1]
        # The first `count` entries are the cells' sites.
        self.sites = inside.flatten().byte().argsort(descending=True, stable=True).repeat(len(theta), 1)
        self.count = initial.sum().repeat(len(theta), 1)
        self.capacity = initial.numel()
        self.offsets = constant([-1, 1, -walled.shape[1], walled.shape[1]], theta.device)
        self.p_move, self.p_birth = theta.detach().double().nan_to_num().clamp(0, 1).split(1, 1)
        self.generator = generator

    def most_attempts(self, steps: int) -> list[tuple[int, int]]:
        """Bounds on any row's attempted moves and births in each of the next steps. Waits for the device."""
        from scipy import stats  # SciPy is slow to import, and the kernel does not need it.

        rows = torch.cat([self.count.double(), self.p_move, self.p_birth], 1).cpu().numpy()
        count, p_move, p_birth = rows[rows[:, 0] < self.capacity].max(0, initial=0)
        if count == 0:
            return [(0, 0)] * steps
        # If no birth were ever blocked, the cells gained would be negative binomial.
        no_birth = ((1 - p_birth) ** np.arange(steps + 1)).clip(min=1 / self.capacity)
        cells = np.minimum(count + stats.nbinom.isf(_OVERFLOW, count, no_birth), self.capacity)
        moves, births = stats.binom.isf(_OVERFLOW, [cells[:-1], cells[1:]], [[p_move], [p_birth]])
        return [(int(move), int(birth)) for move, birth in zip(moves, births, strict=True)]

    def move(self, most: int) -> None:
        """Runs a move phase of `most` attempts. A surplus one has offset 0, so the cell blocks itself."""
        picks, offsets = self._draws(most)
        attempts = torch.binomial(self.count.double(), self.p_move, generator=self.generator)
        offsets *= torch.arange(most, device=offsets.device)[:, None, None] < attempts
        for cell, offset in zip((picks * self.count).long(), offsets, strict=True):
            source = self.sites.gather(1, cell)
            target = source + offset
            blocked = self.occupied.gather(1, target)
            self.occupied.scatter_(1, source, blocked).scatter_(1, target, True)
            self.sites.scatter_(1, cell, source.where(blocked, target))

    def divide(self, most: int) -> None:
        """Runs a birth phase: one trial a cell, newborns included. Gaps between attempts are geometric."""
        picks, offsets = self._draws(most)
        skips = torch.empty_like(picks).uniform_(generator=self.generator)
        trials = (skips.neg_().log1p_() / (-self.p_birth).log1p()).floor_().add_(1).cumsum(0)
        for trial, pick, offset in zip(trials, picks, offsets, strict=True):
            target = self.sites.gather(1, (pick * self.count).long()).add_(offset * (trial <= self.count))
            self.sites.scatter_(1, self.count, target)
            self.count += ~self.occupied.gather(1, target)
            self.occupied.scatter_(1, target, True)

    def _draws(self, most: int) -> tuple[Tensor, Tensor]:
        """Draws uniforms that pick the cells, and offsets to their neighbours, `[most, B, 1]` each."""
        picks, turns = self.p_move.new_empty(2, most, *self.count.shape).uniform_(generator=self.generator)
        return picks, self.offsets[(4 * turns).long()]


def simulate(
    theta: Tensor, initial: Tensor, num_images: int, generator: torch.Generator | None = None
) -> Tensor:
    """Simulates `[B, 1 + num_images, rows, columns]` images, `initial` first, at `p_move, p_birth` rows."""
    colonies = _Colonies(initial.to(theta.device, torch.bool), theta, generator)
    images = colonies.occupied.new_empty(len(theta), 1 + num_images, *initial.shape)
    images[:, 0] = colonies.image
    for steps in np.array_split(np.arange(1, 1 + STEPS_PER_IMAGE * num_images), _STRETCHES):
        for step, (moves, births) in zip(steps.tolist(), colonies.most_attempts(len(steps)), strict=True):
            colonies.move(moves)
            colonies.divide(births)
            if step % STEPS_PER_IMAGE == 0:
                images[:, step // STEPS_PER_IMAGE] = colonies.image
    return images


def summarise(images: Tensor) -> Tensor:
    """The `[B, T + 1]` summaries of `[B, 1 + T, rows, columns]` images: sites changed, then final cells."""
    # The images are compared one at a time, since a sum first widens its whole input to eight bytes a site.
    changes = [(images[:, t] != images[:, t - 1]).sum((1, 2)) for t in range(1, images.shape[1])]
    return torch.stack([*changes, images[:, -1].sum((1, 2))], 1).double()
