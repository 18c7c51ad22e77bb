"""The three phases of an MCMC run: search by tempering, adapt the proposal, and sample."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.baselines import mixing
from torchvbsl.baselines.chains import Chains
from torchvbsl.baselines.figures import moment_figures
from torchvbsl.storage.stateful import Stateful

SEARCH, ADAPT, SAMPLE = range(3)
FEWEST_SWEEPS = 8
_MOST_SWEEPS_A_BETA = 8


class Plan(NamedTuple):
    """The sizes of an MCMC run. `fewest_simulations` and `most_simulations` bound those at each draw."""

    population: int
    """How many chains warm up."""
    chains: int
    warmup: int
    fewest_simulations: int
    most_simulations: int
    target_variance: float
    smallest_population: int
    largest_batch: float
    """The most simulations in one step of warm-up. The population shrinks to stay within it."""


class PopulationSampler(Stateful):
    """Takes the chains through the phases. Each `advance` is one iteration, after which it may be saved."""

    saved = ("chains", "sizes", "size", "phase", "sweeps", "moved", "draws", "accepted")

    def __init__(self, chains: Chains, plan: Plan) -> None:
        self.chains, self.sizes = chains, tuple(plan)
        self.size = plan.fewest_simulations
        self.phase = SEARCH
        self.sweeps = 0
        """How many sweeps (steps of every chain) were made at the present beta, or in the present phase."""
        self.moved = math.inf
        """The mean number of moves that a chain has accepted at the present beta."""
        self.draws: Tensor | None = None
        """`[chains, sweeps, p]`: the draws of the present phase."""
        self.accepted = 0.0

    @property
    def plan(self) -> Plan:
        return Plan(*self.sizes)  # type: ignore[arg-type]

    def advance(self, most_sweeps: int) -> dict[str, float]:
        chains = self.chains
        chains.likelihood.resize(self.size)
        if self.phase == SEARCH:
            self._search()
        elif self.phase == ADAPT:
            self._adapt()
        else:
            # Iterations lengthen, so that diagnostics and checkpoints stay a small share of a long run.
            for _ in range(min(most_sweeps - self.sweeps, 1 + self.sweeps // 25)):
                chains.sweep(adapt=False)
                self._keep()
                self.accepted += chains.acceptance
        figures = {
            "acceptance": chains.acceptance,
            "power": chains.beta,
            "simulations_per_draw": self.size,
            "log_likelihood_variance": chains.noise,
        }
        return figures | moment_figures(chains.prior.map, self.unconstrained_draws().flatten(0, 1))

    def parameter_draws(self) -> Tensor:
        """The draws `[n, p]` in the user's units."""
        return self.chains.prior.map.to_parameters(self.unconstrained_draws().flatten(0, 1))

    def unconstrained_draws(self) -> Tensor:
        return self.chains.points[:, None] if self.draws is None else self.draws

    def mixing(self) -> tuple[Tensor, Tensor] | None:
        """R-hat and the effective sample size of each parameter, once there are draws enough."""
        if self.phase != SAMPLE or self.draws is None or self.draws.shape[1] < FEWEST_SWEEPS:
            return None
        theta = self.chains.prior.map.to_parameters(self.draws.flatten(0, 1)).unflatten(
            0, self.draws.shape[:2]
        )
        return mixing.r_hat(theta), mixing.effective_size(theta)

    def revisit(self) -> None:
        """Estimates the likelihood again at kept draws, so that its warnings ignore rejected proposals."""
        if self.phase == SAMPLE and self.draws is not None:
            draws = self.draws.flatten(0, 1)
            self.chains.likelihood(draws[:: max(10, len(draws) // 200)])

    def _search(self) -> None:
        chains = self.chains
        if not chains.gains.isfinite().any():
            chains.place(chains.start.sample(self.plan.population, chains.run.generator()))
            self.sweeps += 1
        elif self.moved < 1 and self.sweeps < _MOST_SWEEPS_A_BETA:
            chains.sweep(adapt=True)
            self.sweeps, self.moved = self.sweeps + 1, self.moved + chains.acceptance
        elif chains.beta < 1:
            chains.temper()
            self.sweeps, self.moved = 0, 0.0
            if self._tune_size():
                chains.place(chains.points)
        else:
            self._tune_size()
            chains.likelihood.stop_adapting()
            chains.place(chains.points)
            self.phase, self.sweeps = ADAPT, 0

    def _adapt(self) -> None:
        chains = self.chains
        chains.sweep(adapt=True)
        self._keep()
        recent = self.unconstrained_draws()[:, self.sweeps // 3 :].flatten(0, 1)
        chains.proposal.fit(recent, recent.new_ones(len(recent)))
        if self.sweeps >= self.plan.warmup:
            order = torch.randperm(len(chains.points), generator=chains.run.generator(), device="cpu")
            chains.select(order[: self.plan.chains])
            self.phase, self.sweeps, self.draws = SAMPLE, 0, None

    def _keep(self) -> None:
        latest = self.chains.points[:, None]
        self.draws = latest if self.draws is None else torch.cat([self.draws, latest], 1)
        self.sweeps += 1

    def _tune_size(self) -> bool:
        """Raises the simulations a draw if noise would make the chains stick. Returns whether it did."""
        self.chains.measure_noise()
        excess = self.chains.beta**2 * self.chains.noise / self.plan.target_variance
        size = min(self.plan.most_simulations, math.ceil(self.size * min(excess, 3.0)))
        if excess < 1.5 or size <= self.size:
            return False
        self.chains.resize(self.size, size)
        self.size = size
        count = len(self.chains.points)
        kept = int(min(count, max(self.plan.smallest_population, self.plan.largest_batch / size)))
        self.chains.select(torch.arange(kept) * count // kept)
        return True
