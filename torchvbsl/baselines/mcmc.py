"""Pseudo-marginal MCMC with a synthetic likelihood (Price, Drovandi, Lee and Nott, 2018)."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.distributions import MultivariateNormal

from torchvbsl.arguments import check_count, check_positive
from torchvbsl.baselines.chains import Chains
from torchvbsl.baselines.refusals import ChosenParts, refuse_parts
from torchvbsl.baselines.sampler import FEWEST_SWEEPS, SAMPLE, SEARCH, Plan, PopulationSampler
from torchvbsl.likelihoods import LikelihoodSettings
from torchvbsl.likelihoods.ghurye_olkin import GhuryeOlkin
from torchvbsl.method import Estimate, Method
from torchvbsl.posterior.approximations import Approximation, Draws, within_prior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import about, verdict_figures, with_errors_of_sds
from torchvbsl.run.run import INTERRUPTED, Run

_MOST_SWEEPS = 5000
_MOST_SEARCH_ITERATIONS = 3000
_MOST_EMPTY_STARTS = 50
_NEARLY_MIXED, _UNMIXED = 1.1, 1.3
"""The R-hat above which the grade is at best rough, and that above which it is none."""
_SEARCH_SWEEPS = 60
"""How many sweeps (steps of every chain) a search typically takes, for planning within a budget."""


@dataclass
class BSLMCMC(Method):
    """MCMC with a batch of chains. Warm-up tempers from the start to the posterior, and fits the proposal."""

    chains: int = 16
    simulations_per_draw: int | None = None
    """The simulations at each θ. None: raised until the log-likelihood's variance is near the target."""
    target_variance: float = 1.0
    population: int | None = None
    """How many chains warm up. None: from the number of parameters and the budget."""
    warmup: int = 10
    """How many steps the population takes at the posterior, after the search has reached it."""
    iterations: int | None = None
    """The exact number of steps a chain after warm-up. None: until the two targets below are met."""
    effective_size: int = 800
    max_r_hat: float = 1.03

    def __post_init__(self) -> None:
        for name in ("chains", "simulations_per_draw", "warmup", "effective_size"):
            check_count(name, getattr(self, name))
        check_count("population", self.population, max(4, self.chains))
        check_count("iterations", self.iterations, FEWEST_SWEEPS)
        check_positive("target_variance", self.target_variance)
        check_positive("max_r_hat", self.max_r_hat)
        if self.max_r_hat <= 1:
            raise ValueError(f"max_r_hat must be above 1, not {self.max_r_hat}.")

    def complete(self, parts: ChosenParts) -> ChosenParts:
        refuse_parts(parts, "bsl_mcmc", allowed=("likelihood",))
        if parts.likelihood is not None and parts.likelihood.pooled:
            raise ValueError(
                "A pooled likelihood is fitted around a variational posterior, and MCMC has none. "
                "Use likelihood='ghurye_olkin' or 'plug_in', or a variational method."
            )
        return parts.with_defaults(likelihood=GhuryeOlkin())

    def takes_whole_numbers(self, parts: ChosenParts) -> bool:
        return True

    def run(self, problem: Problem, parts: ChosenParts, run: Run) -> Estimate:
        plan = self._plan(parts.likelihood, problem, run.budget.remaining)
        likelihood = parts.likelihood.build(problem.source, plan.fewest_simulations)
        sampler = PopulationSampler(Chains(problem, likelihood, run), plan)
        run.checkpoint.track("bsl_mcmc", sampler)
        try:
            unfinished = self._sample(sampler, run)
            with suppress(BudgetExhausted):
                sampler.revisit()
        except BudgetExhausted as limit:
            unfinished = str(limit)
        except KeyboardInterrupt:
            unfinished = INTERRUPTED
        return self._estimate(sampler, unfinished)

    def _plan(self, likelihood: LikelihoodSettings, problem: Problem, budget: float) -> Plan:
        """The sizes of the run. Those that the user left unset shrink until warm-up takes half the budget."""
        dim, summaries = problem.prior.dim, problem.summary_count
        population = self.population or max(self.chains, 96, 16 * dim)
        size, batch = self.simulations_per_draw, budget / (2 * _SEARCH_SWEEPS)
        if size is None:
            default = likelihood.default_simulations(summaries)
            modest = min(default, 2 * likelihood.fewest_simulations(summaries) + 8)
            size = int(max(modest, min(default, batch / population)))
            most = int(max(size, min(64 * default, budget / 2000)))
        else:
            likelihood.check_simulations(size, summaries)
        if self.simulations_per_draw is not None or not likelihood.resizable:
            most = size
        smallest = self.population or max(self.chains, 16, 4 * dim)
        population = int(max(smallest, min(population, batch / size)))
        return Plan(population, self.chains, self.warmup, size, most, self.target_variance, smallest, batch)

    def _sample(self, sampler: PopulationSampler, run: Run) -> str | None:
        """Runs the sampler. Returns the reason if the chains stopped short of their targets, else None."""
        limit, mixing = self.iterations or _MOST_SWEEPS, sampler.mixing()
        while not (sampler.phase == SAMPLE and sampler.sweeps >= limit):
            if self.iterations is None and self._mixed(mixing):
                return None
            if sampler.phase == SEARCH and len(run.history) >= _MOST_SEARCH_ITERATIONS:
                return f"The limit of {_MOST_SEARCH_ITERATIONS} warm-up iterations was reached"
            if not sampler.chains.gains.isfinite().any() and sampler.sweeps >= _MOST_EMPTY_STARTS:
                return "The likelihood was estimated as zero wherever the chains went"
            figures, mixing = sampler.advance(limit), sampler.mixing()
            if mixing is not None:
                figures |= {"r_hat": float(mixing[0].max()), "effective_size": float(mixing[1].min())}
                needed, target = self._simulations_needed(sampler, mixing[1]), self.effective_size**-0.5
                error = with_errors_of_sds(mixing[1].clamp_min(1).rsqrt())
                figures |= verdict_figures(error, target, self._ceiling(mixing[0]), needed)
            run.record(sampler.chains.likelihood.figures() | figures, sampler.parameter_draws)
            run.checkpoint.save()
        return None if self._mixed(mixing) else f"The limit of {limit} iterations was reached"

    @property
    def is_strict(self) -> bool:
        return self.effective_size >= BSLMCMC.effective_size and self.max_r_hat <= BSLMCMC.max_r_hat

    def _ceiling(self, r_hat: Tensor) -> str:
        """The best grade that R-hat allows, since chains that disagree overstate their effective size."""
        worst = float(r_hat.max())
        if worst <= max(self.max_r_hat, _NEARLY_MIXED):
            return "converged"
        return "rough" if worst < _UNMIXED else "none"

    def _simulations_needed(self, sampler: PopulationSampler, size: Tensor) -> int | None:
        sweeps = sampler.sweeps * (self.effective_size / float(size.min().clamp_min(1)) - 1)
        return about(sweeps * self.chains * sampler.size) if sweeps > 0 else None

    def _mixed(self, mixing: tuple[Tensor, Tensor] | None) -> bool:
        if mixing is None:
            return False
        return bool(mixing[0].max() <= self.max_r_hat and mixing[1].min() >= self.effective_size)

    def _estimate(self, sampler: PopulationSampler, unfinished: str | None) -> Estimate:
        chains, mixing = sampler.chains, sampler.mixing()
        mapping, likelihood = chains.prior.map, chains.likelihood
        details: dict[str, Any] = likelihood.details() | {
            "chains": self.chains,
            "iterations": sampler.sweeps if sampler.phase == SAMPLE else 0,
            "simulations_per_draw": sampler.size,
            "log_likelihood_variance": chains.noise,
        }
        approximation: Approximation
        if mixing is None:  # A handful of points says less than the Gaussian fitted to them.
            loc, scale_tril = chains.proposal.student
            approximation = within_prior(MultivariateNormal(loc, scale_tril=scale_tril), chains.prior)
            concern = "The chains were still warming up, so this is only the Gaussian that fits them."
            return Estimate(approximation, False, unfinished, concerns=[concern], details=details)
        unconstrained, (r_hat, size) = sampler.unconstrained_draws(), mixing
        approximation = Draws(
            mapping.to_user(unconstrained.flatten(0, 1)).unflatten(0, unconstrained.shape[:2]), mapping.names
        )
        details |= {
            "acceptance": sampler.accepted / sampler.sweeps,
            "r_hat": float(r_hat.max()),
            "effective_size": float(size.min()),
            "r_hat_by_parameter": dict(zip(mapping.names, r_hat.tolist(), strict=True)),
            "effective_size_by_parameter": dict(zip(mapping.names, size.tolist(), strict=True)),
        }
        concerns = likelihood.concerns()
        if not self._mixed(mixing):
            sticky = chains.noise > 3 * self.target_variance
            concerns.append(
                f"R-hat is up to {details['r_hat']:.3f} and the effective sample size down to "
                f"{math.floor(details['effective_size'])}, against targets of {self.max_r_hat:g} and "
                f"{self.effective_size}."
                + (f" The chains stick: raise simulations_per_draw from {sampler.size}." if sticky else "")
            )
        return Estimate(
            approximation,
            converged=unfinished is None,
            unfinished=unfinished,
            remedy="Allow more iterations." if sampler.sweeps >= (self.iterations or _MOST_SWEEPS) else None,
            ceiling="none" if likelihood.biased else self._ceiling(r_hat),
            simulations_needed=self._simulations_needed(sampler, size),
            mc_error=size.clamp_min(1).rsqrt(),
            predictive=likelihood.predictive,
            residuals=likelihood.residuals,
            observed_residual=likelihood.observed_residual,
            concerns=concerns,
            details=details,
        )
