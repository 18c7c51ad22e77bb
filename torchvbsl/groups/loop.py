"""The rounds of a fit of a hierarchical model.

    simulator ──▶ store ──▶ emulator of one row ──▶ a surrogate for each group ──▶ posterior
        ▲                                                                              │
        └───────────────── the next batch, around every group's posterior ◀────────────┘

A *surrogate* is a polynomial that follows one group's emulated log-likelihood, and its quadratic part is the
group's *site*. The *upper* parameters are those that belong to no group.

A round is a function of the store and the saved state, so a resumed fit ends where an unbroken one does.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.auto import obstacles
from torchvbsl.auto.check import agrees
from torchvbsl.auto.design import excess_of
from torchvbsl.auto.figures import moment_figures
from torchvbsl.auto.misspecification import unlike_the_rows
from torchvbsl.auto.obstacles import Obstacle
from torchvbsl.emulators.tensors import to_tensors
from torchvbsl.groups.errors import by_name, variances
from torchvbsl.groups.gaussians import Quadratics
from torchvbsl.groups.likelihood import GroupLikelihood, RowEmulation
from torchvbsl.groups.locating import Located, locate, quick_rule
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.priors.start import Start
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import about, verdict_figures
from torchvbsl.run.run import Run
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.simulation.store import Store
from torchvbsl.storage.stateful import Stateful

_FIRST_BATCH, _FEWEST_ROWS = 2000, 100
_MOST_ROWS, _MOST_NUMBERS = 1_000_000, 6e7
_GROWTH = (0.5, 7.0)
"""A batch adds between these multiples of the rows near the posterior."""
_POOL = 2**14
_ROWS_WORTH = (10.0, 60.0)
"""Each half of a batch is scattered by the uncertainty that one of these numbers of rows would leave.

Closer to the posterior, θ would change a single row too little for the emulator to learn its effect.
"""
_OWN_SPREAD = 0.5
"""A batch is also scattered by this share of the spread between the groups."""
_COVERED_SHARE = 0.97
_OF_MOVES = 0.05
_ROUNDS_SPARED = 4
"""No batch is begun unless `max_time` leaves this many times the last round's work."""
_CONTESTS = 2
"""The candidates compete in this many first rounds, and again whenever the posterior has left the rows."""


class Round(NamedTuple):
    """One round's posterior and emulator, with their errors and checks."""

    located: Located
    likelihood: GroupLikelihood
    obstacle: Obstacle | None
    variances: tuple[Tensor, Tensor] | None
    """The squared errors of the upper and local coordinates. None until rows cover the posterior."""
    mismatch: str | None
    near_count: int
    """The number of rows near the posterior."""


class GroupLoop(Stateful):
    """The rounds of one fit of groups, which `run_rounds` drives by calling `iterate`."""

    saved = ("rounds", "selected", "module", "proposal", "q_before", "sites", "error_before")
    q = optimizer = None  # Lightning takes no gradient step in a round.

    def __init__(self, problem: Problem, run: Run, tolerance: float) -> None:
        assert problem.hierarchy is not None and problem.source.pilot is not None
        self._problem, self._hierarchy, self.run, self._tolerance = problem, problem.hierarchy, run, tolerance
        self._emulation, (unconstrained, rows) = RowEmulation(problem), problem.source.pilot
        self.store = Store(unconstrained[:, self._hierarchy.read], rows)
        root = problem.start.scale_tril[self._hierarchy.upper]
        self.q_before = [problem.start.loc[self._hierarchy.upper], torch.linalg.cholesky(root @ root.T)]
        self.rounds, self.selected = 0, ""
        self.module: Any = None
        self.proposal: list[Tensor] | None = None
        self.sites: list[Tensor] | None = None
        self.error_before: Tensor | None = None
        self.latest: Round | None = None
        self.figures: dict[str, float] = {}
        self.converged = self.finished = False
        self.limit: str | None = None
        self.remedy: str | None = None
        self.simulations_needed: int | None = None
        run.checkpoint.track("groups.store", self.store, growing=True)
        run.checkpoint.track("groups.loop", self)

    @torch.no_grad()
    def iterate(self, *_: Any) -> bool:
        """Runs one round, and returns whether it was the last."""
        run, started = self.run, self.run.budget.elapsed
        if self.proposal is None:
            self._begin()
        generator = torch.Generator().manual_seed(derive_seed(derive_seed(run.seed, 0), self.rounds))
        now, pool = self._fitted(generator)
        self.latest, error = now, now.variances and by_name(self._hierarchy, *now.variances)
        excess = excess_of(error, self._tolerance)
        self.converged = now.obstacle is None and excess <= 1
        further = now.near_count * max(excess - 1, _GROWTH[0])
        is_foreseen = error is not None and not self.converged and further <= self._room
        self.simulations_needed = about(further) if is_foreseen else None
        self.figures = self._figures(now, error)
        run.record(self.figures, lambda: self._hierarchy.top.map.to_parameters(now.located.upper_draws(1024)))

        size = (
            max(_FIRST_BATCH, len(self.store) // 2)
            if error is None
            else min(1.1 * further, _GROWTH[1] * now.near_count)
        )
        if not self.converged:
            self.limit = self._limit(now, run.budget.elapsed - started)
        self.finished = self.converged or self.limit is not None
        if not self.finished:
            self._simulate(
                self._strayed(pool, now.likelihood.information(), self._affordable(size), generator)
            )
            self.rounds, self.module = self.rounds + 1, to_tensors(now.likelihood.module)
            self.q_before, self.sites = list(now.located.q), list(now.located.marginal.surrogate.sites)
            self.error_before = now.variances and now.variances[0].flatten().sqrt()
            run.checkpoint.save()
        return self.finished

    def _begin(self) -> None:
        """Takes any stored rows, and simulates from the prior or the user's start if they are few."""
        problem, run, reuse = self._problem, self.run, self._problem.source.reuse
        if reuse is not None and len(reuse.unconstrained):
            numbers = torch.arange(len(reuse.unconstrained), device=problem.prior.device)[-self._room // 2 :]
            rows = reuse.take(numbers, problem.source.summarize_stored)
            self.store.add(reuse.unconstrained[numbers][:, self._hierarchy.read], rows)
        first = max(_FIRST_BATCH, 2 * len(self._hierarchy.groups.of_rows))
        size = int(min(first, max(run.budget.remaining / 6, min(run.budget.remaining, _FEWEST_ROWS))))
        if len(self.store) + size < _FEWEST_ROWS:
            raise BudgetExhausted(run.budget.exhausted)
        if len(self.store) >= size:
            self.proposal = list(self._through(self.store.unconstrained[-_POOL:]))
        elif problem.starts_at_prior:
            self._simulate(problem.prior.sample(size, run.next_seed()))
        else:
            self._simulate(problem.start.sample(size, run.generator()))
        run.checkpoint.save()

    def _fitted(self, generator: torch.Generator) -> tuple[Round, Tensor]:
        """This round's result, and `[B, G, dim]` draws from its posterior."""
        hierarchy, run, emulation = self._hierarchy, self.run, self._emulation
        assert self.proposal is not None
        proposal, selected = Mixture(*self.proposal), self.selected
        rows = emulation.rows(
            self.store, proposal, generator.initial_seed(), self._affordable(1) < _FEWEST_ROWS
        )
        run.enter("training")
        if self.rounds < _CONTESTS or self.error_before is None:
            selected = emulation.chosen(rows)
        rows = dataclasses.replace(rows, earlier=self.module if selected == self.selected else None)
        likelihood, self.selected = emulation.likelihood(emulation.candidates[selected], rows), selected
        run.enter("searching")
        sites, before = Quadratics(*self.sites) if self.sites else None, Start(*self.q_before)
        located = locate(hierarchy, likelihood.members, before, sites, generator, run.budget.require)
        upper = located.upper_draws(max(32, min(1024, _POOL // hierarchy.count)))
        pool = hierarchy.joined(upper, located.marginal.sample(upper, quick_rule(located.marginal)))
        covered = proposal.covers(pool[..., hierarchy.read].flatten(0, 1)).double().mean() > _COVERED_SHARE
        if located.deviations is None or not covered:
            obstacle = obstacles.UNCOVERED if located.deviations else obstacles.ON_ITS_WAY
            return Round(located, likelihood, obstacle, None, None, rows.near_count), pool

        of_upper, of_local = variances(located, rows.near_count)
        sds = [q.scale_tril.norm(dim=1) for q in (before, located.q)]
        move = torch.stack([(located.q.loc - before.loc) / sds[1], (sds[1] / sds[0]).log()])
        check: Obstacle | None = obstacles.UNCHECKED
        if self.error_before is not None:
            check = None if agrees(move.flatten(), self.error_before, self._tolerance) else obstacles.MOVING
            of_upper = of_upper + _OF_MOVES * move.square().clamp_max(1)
        labels = self._problem.source.labels[-len(rows.observed) :]
        mismatch = unlike_the_rows(labels, likelihood.misspecified(pool[0]))
        return Round(located, likelihood, check, (of_upper, of_local), mismatch, rows.near_count), pool

    def _strayed(self, pool: Tensor, information: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """`[size, dim]`: each group's draws in turn, with noise in the coordinates the simulator reads."""
        hierarchy, identity = self._hierarchy, torch.eye(len(information)).to(information)
        numbers = torch.arange(size, device="cpu")
        draws = pool[
            torch.randint(len(pool), (size,), generator=generator, device="cpu"), numbers % hierarchy.count
        ]
        own = _OWN_SPREAD**2 * _clipped(pool[..., hierarchy.read].flatten(0, 1)).T.cov()
        steps = []
        for worth, part in zip(_ROWS_WORTH, numbers.chunk(2), strict=True):
            root = torch.linalg.cholesky(torch.linalg.inv(2 * identity + worth * information) + own)
            steps.append(Start(0 * root[0], root).sample(len(part), generator))
        moved = draws.index_add(1, hierarchy.read, torch.cat(steps))
        return (
            moved.where(hierarchy.single.allows(moved)[:, None], draws)
            if hierarchy.single.has_holes
            else moved
        )

    def _simulate(self, unconstrained: Tensor) -> None:
        self.run.enter("simulating")
        rows = self._problem.source.simulate(unconstrained)
        order = torch.randperm(len(rows), generator=self.run.generator(), device="cpu").to(rows.device)
        read = unconstrained[order][:, self._hierarchy.read]
        proposal = self._through(read[:_POOL])
        self.store.add(read, rows[order])
        self.proposal = list(proposal)

    def _through(self, points: Tensor) -> Mixture:
        """A slightly widened mixture fitted to `points`, which marks where the emulator must hold."""
        return fit_mixture(_clipped(points), 4, 0.1, lambda: None).widened(1.1)

    @property
    def _room(self) -> int:
        return int(min(_MOST_ROWS, _MOST_NUMBERS / self.store.summaries.shape[1])) - len(self.store)

    def _affordable(self, size: float) -> int:
        """The batch `size`, or all the rows that are left if too few would remain after it."""
        left = min(self.run.budget.remaining, self._room)
        return int(left if left < 1.6 * size or size <= 1 else max(size, _FEWEST_ROWS))

    def _limit(self, now: Round, seconds: float) -> str | None:
        """The start of a sentence on why there can be no next batch, if there cannot."""
        budget = self.run.budget
        if budget.remaining < max(_FEWEST_ROWS, len(self.store) // 50):
            return budget.exhausted
        if self._room < _FEWEST_ROWS or (now.mismatch is not None and self.error_before is not None):
            self.remedy = "A larger budget cannot help. Go by its grade."
            return "The limit of useful simulations was reached"
        if budget.seconds_left < _ROUNDS_SPARED * seconds:
            self.remedy = "Raise max_time."
            return f"The budget of max_time={budget.max_time:g} seconds ran out"
        return None

    def _figures(self, now: Round, error: Tensor | None) -> dict[str, float]:
        ceiling = now.obstacle.ceiling if now.obstacle else "converged"
        figures = {"pool/size": float(len(self.store))}
        figures |= verdict_figures(error, self._tolerance, ceiling, self.simulations_needed)
        return figures | moment_figures(now.located.upper_draws(1024), self._hierarchy.top)


def _clipped(points: Tensor) -> Tensor:
    """The `[n, d]` points without the far tails, which would rule their covariance."""
    return points.clamp(*points.quantile(points.new_tensor([0.005, 0.995]), dim=0))
