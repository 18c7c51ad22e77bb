"""The likelihood of every group, from one emulator of a row: a trial, or a group's whole data set."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.auto.selection import Candidates
from torchvbsl.emulators import Rows
from torchvbsl.emulators.at_observation import ModuleSettings
from torchvbsl.emulators.contest import first_choice, paired_members
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.rows import in_both_coordinates
from torchvbsl.emulators.structures import TrialDensity
from torchvbsl.emulators.structures.observed import uneven_channels
from torchvbsl.emulators.structures.tilt import FINE_STEP, Tilt
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.problem.problem import Problem
from torchvbsl.simulation.store import Store

_MOST_FOR_A_TRIAL = 6
"""A group's whole data set is learned as one trial if it has no more numbers than this."""
_REGRESSIONS = ("polynomial", "readings")
"""The emulators left out: they are no ensembles, whose members' differences would measure the errors."""
_PAIRS_A_BLOCK = 2**15
_HELD_OUT, _RIVALS = 400, 16
_INFORMATION_ROWS, _STEP = 2048, 0.05
_TESTED_GROUPS = 200


class RowEmulation:
    """Chooses and trains the emulator of one row.

    A stored row holds its conditions, whether it failed, and its numbers. The density of a trial takes the
    row as it is. Any other emulator gets the conditions as parameters.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.hierarchy is not None and problem.source.trials is not None
        self._hierarchy, self._source, trials = problem.hierarchy, problem.source, problem.source.trials
        self._observed, self._first = trials.values.to(problem.prior.device), trials.conditions + 1
        count = self._observed.shape[1] - self._first
        self.is_trial = len(self._observed) > self._hierarchy.count or count <= _MOST_FOR_A_TRIAL
        self.candidates: dict[str, Any] = {"neural": TrialDensity(trials)}
        if not self.is_trial:
            every = Candidates.of(None, None, None, count, trials.places)
            self.candidates = {name: every[name] for name in every.names if name not in _REGRESSIONS}
        conditions = self._observed[:, : 0 if self.is_trial else trials.conditions]
        self._varying = (conditions != conditions[0]).any(0).nonzero()[:, 0]

    def rows(self, store: Store, proposal: Mixture, seed: int, is_last: bool) -> Rows:
        """The stored rows, for an emulator that must hold where `proposal` lies."""
        source, read, first = self._source, store.unconstrained, 0 if self.is_trial else self._first
        region, known = proposal.region(), self._known(self._observed)
        if known.shape[1]:
            scale = torch.block_diag(region.scale, torch.eye(known.shape[1]).to(known))
            region = type(region)(torch.cat([region.loc, 0 * known[0]]), scale)
        return Rows(
            torch.cat([read, self._known(store.summaries)], 1),
            self._data(store.summaries),
            proposal.covers(read),
            lambda points: proposal.covers(points[:, : read.shape[1]]),
            region,
            self._observed[self._observed[:, self._first - 1].argmin(), first:],
            source.resolution[first:],
            lambda points: self._hierarchy.simulator_parameters(points[:, : read.shape[1]]),
            seed=seed,
            tick=source.run.budget.require,
            places=None if self.is_trial else source.trials and source.trials.places,
            is_last=is_last,
        )

    def chosen(self, rows: Rows) -> str:
        """The candidate that best tells which θ made each of the latest rows, which it has not seen."""
        suited = [name for name, settings in self.candidates.items() if settings.suits(rows)]
        if len(suited) == 1:
            return suited[0]
        held_out = (rows.near & rows.valid).nonzero()[-min(_HELD_OUT, rows.near_count // 4) :, 0]
        cut = {
            name: getattr(rows, name)[: int(held_out[0])] for name in ("unconstrained", "summaries", "near")
        }
        earlier = dataclasses.replace(rows, **cut, is_last=False)
        points = torch.stack([rows.unconstrained[held_out].roll(shift, 0) for shift in range(_RIVALS)], 1)
        points[..., len(self._hierarchy.read) :] = points[:, :1, len(self._hierarchy.read) :].clone()
        theta, data = in_both_coordinates(points, rows.natural), rows.summaries[held_out]
        modules = {name: self.candidates[name].train(earlier) for name in suited}
        return max(
            suited, key=lambda n: float(first_choice(paired_members(modules[n], data, theta).mean(0)).mean())
        )

    def likelihood(self, settings: ModuleSettings, rows: Rows) -> "GroupLikelihood":
        """Trains the emulator on `rows`, and returns it as the likelihood of the observed groups."""
        has_failed = self._observed[:, self._first - 1] == 1
        can_fail = bool((~rows.valid).any() or (self.is_trial and rows.summaries[:, self._first - 1].any()))
        # Where the simulator never fails, a row with a NaN is a gap.
        counted = (~has_failed | (can_fail and self.is_trial)).nonzero()[:, 0]
        observed, owners = self._observed[counted], self._hierarchy.groups.of_rows.to(counted.device)[counted]
        known = observed.new_zeros(self._hierarchy.count, len(self._varying))
        known[owners] = self._known(observed)
        return GroupLikelihood(
            settings.train(rows), rows, self._data(observed), owners, known, self._hierarchy.read
        )

    def _data(self, stored: Tensor) -> Tensor:
        if self.is_trial:
            return stored
        return stored[:, self._first :].where(stored[:, self._first - 1, None] == 0, torch.nan)

    def _known(self, stored: Tensor) -> Tensor:
        """The conditions that count as parameters, in units of their observed spread."""
        seen = self._observed[:, self._varying]
        spread = (seen - seen.mean(0)).square().mean(0).sqrt()
        return ((stored[:, self._varying] - seen.mean(0)) / spread).nan_to_num()


class GroupLikelihood:
    """A trained emulator at the observed rows, whose log densities it sums within each group."""

    def __init__(
        self, module: EmulatorModule, rows: Rows, data: Tensor, owners: Tensor, known: Tensor, read: Tensor
    ) -> None:
        """`owners` gives the group of each of the `[n, d]` rows, and `known` each group's conditions."""
        self.module, self._rows, self._known, self._read, self._owners = module, rows, known, read, owners
        self._encoded, self._sizes = module.encode(data), owners.bincount(minlength=len(known))
        self._order, self._starts = owners.argsort(stable=True), self._sizes.cumsum(0) - self._sizes
        self._tilt = Tilt(partial(paired_members, module), rows, FINE_STEP)
        self._theta: Callable[[Tensor], Tensor] = partial(in_both_coordinates, natural=rows.natural)

    def members(self, joined: Tensor) -> Tensor:
        """Each ensemble member's log-likelihood of each group: `[B, G, dim]` coordinates to `[K, B, G]`.

        Groups of like size are evaluated together, padded to the largest of them.
        """
        theta, (sizes, groups), totals, done = (
            self._at(joined).transpose(0, 1),
            self._sizes.sort(0, True),
            [],
            0,
        )
        while done < len(groups):
            self._rows.poll()
            largest = max(1, int(sizes[done]))
            block = groups[
                done : done + max(1, _PAIRS_A_BLOCK // (largest * len(joined) * self.module.factors))
            ]
            places, done = torch.arange(largest, device=block.device), done + len(block)
            numbers = self._order[(self._starts[block, None] + places).clamp_max(len(self._order) - 1)]
            values = self.module.members(self._encoded[numbers], theta[block]).double()
            totals.append(values.where((places < self._sizes[block, None])[..., None], 0.0).sum(2))
        total = torch.cat(totals, 1)[:, groups.argsort()] + self._sizes[:, None] * self._tilt(theta)
        return total.nan_to_num(-1e12).clamp(-1e12, 1e12).mT

    def information(self) -> Tensor:
        """`[read, read]`: one row's mean Fisher information on the simulator's coordinates."""
        rows, dim = self._rows, len(self._read)
        numbers = (rows.near & rows.valid).nonzero()[-_INFORMATION_ROWS:, 0]
        steps = (_STEP * rows.region.sd).diag()[:dim]
        points = rows.unconstrained[numbers, None] + torch.cat([steps, -steps])
        up, down = (
            paired_members(self.module, rows.summaries[numbers], self._theta(points)).mean(0).chunk(2, 1)
        )
        slopes = (up - down) / (2 * _STEP)
        lengths = slopes.norm(dim=1, keepdim=True)
        slopes = slopes * (lengths.quantile(0.98) / lengths).nan_to_num().clamp_max(1) / rows.region.sd[:dim]
        return slopes.T @ slopes / len(slopes)

    def misspecified(self, joined: Tensor) -> list[int]:
        """The columns whose observed values are unlike the model's, at one `[G, dim]` posterior draw."""
        if not hasattr(self.module, "ranks"):
            return []
        theta, generator = self._at(joined[None])[0], torch.Generator().manual_seed(0)
        tested = self._sizes.nonzero()[:: 1 + len(theta) // _TESTED_GROUPS, 0].tolist()
        ranks = [
            self.module.ranks(self._encoded[self._owners == group].flatten(0, 1), theta[group], generator)
            for group in tested
        ]
        return uneven_channels(self.module, [torch.cat(channel) for channel in zip(*ranks, strict=True)])

    def _at(self, joined: Tensor) -> Tensor:
        return self._theta(torch.cat([joined[..., self._read], self._known.expand(len(joined), -1, -1)], 2))
