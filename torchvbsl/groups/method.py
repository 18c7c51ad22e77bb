"""Fitting a hierarchical model: the rounds, then a family for the upper parameters, then joint draws.

The *upper* parameters are those that belong to no group. A *rule* is a setting of the importance sampler that
integrates out each group's own, *local* parameters.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchvbsl.auto.design import excess_of
from torchvbsl.auto.family import DRAWS_A_PARTICLE, fit_family
from torchvbsl.auto.sampling import POSTERIOR, Sampled
from torchvbsl.emulators import Emulator
from torchvbsl.emulators.surfaces import Surfaces, term_count
from torchvbsl.groups.errors import by_name, surrogate_variances
from torchvbsl.groups.locating import Located, quick_rule
from torchvbsl.groups.loop import GroupLoop, Round
from torchvbsl.groups.marginal import Marginal, Rule
from torchvbsl.method import Estimate
from torchvbsl.particles.mixtures import single
from torchvbsl.particles.smc import SMC
from torchvbsl.posterior.approximations import Draws
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import for_parameters, lowest
from torchvbsl.run.run import INTERRUPTED, Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.trainer import STOPPED, run_rounds

_MOST_ROUNDS = 100
_RULES, _FINEST = (Rule(4, 0), Rule(8, 1), Rule(32, 2), Rule(96, 3)), Rule(128, 3, seed=1)
_PRECISE = 0.1
"""The cheapest rule is used that, after a polynomial correction, is within this many nats of the finest."""
_MOST_TERMS = 66
_PARTICLES, _DRAWS = (512, 2048), (2000, 4000)
"""The fewest and the most SMC particles and posterior draws. More groups get fewer of each."""
_HURRIED_DRAWS = 512
_SLACK = 1.5
"""The last steps add errors of their own, which may raise the variance by this factor in a converged fit."""


class _Integrated(Emulator):
    """The marginal likelihood of the upper parameters, as the emulator that `fit_family` takes.

    It uses a cheap rule, plus a polynomial fitted to that rule's difference from the finest.
    """

    def __init__(self, located: Located, particles: int) -> None:
        self._marginal, self.particles, dim = located.marginal, particles, len(located.q.loc)
        degree = 2 if term_count(dim, 2) <= _MOST_TERMS else 1
        upper = located.upper_draws(48 + 2 * term_count(dim, degree))
        finest, even = self._marginal(upper, _FINEST), torch.ones_like(upper[:, :1])
        for rule in _RULES:
            gaps = finest - self._marginal(upper, rule)
            gaps = (gaps - gaps.nanmedian()).nan_to_num(0.0, 0.0, 0.0)
            self.rule, self._correction = rule, Surfaces(upper[:, None], gaps[None, :, None], even, degree)
            misses = gaps - self._correction(upper[:, None])[0, :, 0]
            self.variance = float(misses.square().sum()) / (len(upper) - term_count(dim, degree))
            """The variance of the rule's error after the correction, in squared nats."""
            if self.variance < _PRECISE**2:
                break

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        return self.log_likelihood(unconstrained)

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._marginal(unconstrained, self.rule) + self._correction(unconstrained[:, None])[0, :, 0]

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        return unconstrained.isfinite().all(1)


def fit_groups(problem: Problem, parts: Parts, run: Run, tolerance: float) -> Estimate:
    """Runs the rounds of a problem with groups, and returns joint draws of all parameters as its estimate."""
    hierarchy, loop, estimate = problem.hierarchy, GroupLoop(problem, run, tolerance), None
    assert hierarchy is not None
    try:
        run_rounds(loop, _MOST_ROUNDS, problem.prior.device, parts.trainer)
        unfinished = loop.limit if loop.finished else STOPPED
        if loop.finished and loop.latest is not None and loop.latest.variances is not None:
            estimate = _polished(loop.latest, loop.figures, problem, parts, run, tolerance)
    except (BudgetExhausted, KeyboardInterrupt) as stop:
        unfinished = str(stop) or INTERRUPTED
    details: dict[str, Any] = {
        "emulator": loop.selected,
        "batches": loop.rounds + 1,
        "groups": hierarchy.count,
    }
    if (now := loop.latest) is None:
        draws = Draws(hierarchy.prior_draws(_HURRIED_DRAWS)[None], hierarchy.names)
        return Estimate(draws, converged=False, unfinished=unfinished, details=details)
    estimate = estimate or _hurried(now)
    estimate = dataclasses.replace(
        estimate,
        converged=loop.converged and estimate.converged,
        unfinished=unfinished or estimate.unfinished,
        remedy=loop.remedy or estimate.remedy,
        details=estimate.details | details,
        ceiling=lowest(estimate.ceiling, now.obstacle.ceiling if now.obstacle else "converged"),
        obstacle=now.obstacle and now.obstacle.sentence,
        simulations_needed=loop.simulations_needed,
    )
    if estimate.converged and excess_of(estimate.error, tolerance) > _SLACK:
        estimate = estimate.doubted(
            "Some group's likelihood has a shape that the fit follows only roughly, so go by the grade. If "
            "the simulator combines a group's value with a shared mean and spread, let per_group do that.",
            "good",
        )
    return estimate.doubted(now.mismatch)


def _polished(
    now: Round, figures: dict[str, float], problem: Problem, parts: Parts, run: Run, tolerance: float
) -> Estimate:
    """The final estimate: SMC and a family for the upper parameters, then each group's draws given those."""
    marginal, hierarchy = now.located.marginal, now.located.marginal.hierarchy
    assert now.variances is not None
    run.enter("searching")
    with torch.no_grad():
        count = min(max(2**16 // hierarchy.count, _PARTICLES[0]), _PARTICLES[1])
        integrated = _Integrated(now.located, count // DRAWS_A_PARTICLE)
        sampled, rule = _sampled(now.located, integrated, count), integrated.rule
    estimate = fit_family(
        sampled, figures, dataclasses.replace(problem, prior=hierarchy.top), parts, run, tolerance, None
    )
    with torch.no_grad():
        draws = min(max(2**19 // hierarchy.count, _DRAWS[0]), _DRAWS[1])
        theta = estimate.approximation.reference_draws()[:draws].to(problem.prior.device)
        upper = hierarchy.top.map.to_unconstrained(theta).nan_to_num().clamp(-1e3, 1e3)
        local = marginal.sample(upper, Rule(max(12, rule.nodes), max(rule.steps, quick_rule(marginal).steps)))
        of_surrogates = surrogate_variances(marginal, now.likelihood.members, upper, local)
    assert estimate.error is not None
    of_family = for_parameters(estimate.error, upper.shape[1]).to(upper).square().view(2, -1)
    of_upper = (
        now.variances[0]
        + of_surrogates[0]
        + integrated.variance / term_count(upper.shape[1], 2)
        + of_family
        + 1 / count
    )
    error = by_name(hierarchy, of_upper, now.variances[1] + of_surrogates[1] + 1 / draws)
    return dataclasses.replace(estimate, approximation=_joint(marginal, upper, local)).with_error(error)


def _sampled(located: Located, emulator: _Integrated, count: int) -> Sampled:
    """Particles of the upper parameters, tempered from their Gaussian approximation to the posterior."""
    prior, gaussian = located.marginal.hierarchy.top, single(*located.q)
    start = gaussian.beside(gaussian.widened(1 + 1 / prior.dim**0.5))
    sampler = SMC(
        lambda u: torch.stack([start.log_prob(u), prior.log_prob(u), emulator.log_likelihood(u)], 1),
        torch.Generator().manual_seed(0),
    )
    particles, progress = sampler.temper(sampler.start(start.fixed_draws(count)), (1, 0, 0), POSTERIOR)
    return Sampled(emulator, sampler, particles, progress, gaussian, start)


@torch.no_grad()
def _hurried(now: Round) -> Estimate:
    """The estimate from the round's Gaussian over the upper parameters, for a fit that was cut short."""
    located, hierarchy = now.located, now.located.marginal.hierarchy
    marginal, upper = (
        Marginal(hierarchy, located.marginal.surrogate, lambda: None),
        located.upper_draws(_HURRIED_DRAWS),
    )
    draws = _joint(marginal, upper, marginal.sample(upper, quick_rule(marginal)))
    error = now.variances and by_name(hierarchy, *now.variances)
    return Estimate(draws, converged=False, ceiling="rough").with_error(error)


def _joint(marginal: Marginal, upper: Tensor, local: Tensor) -> Draws:
    """The draws of the upper and local parameters together, in the user's units."""
    hierarchy, size = marginal.hierarchy, max(1, 2**16 // marginal.hierarchy.count)
    parts = [hierarchy.to_user(*pair) for pair in zip(upper.split(size), local.split(size), strict=True)]
    return Draws(torch.cat(parts)[None], hierarchy.names)
