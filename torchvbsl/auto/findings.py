"""From the loop's last round to the method's estimate: its errors, its obstacle and its details."""

import dataclasses

import torch
from torch import Tensor, nn

from torchvbsl.auto.kept_rows import kept_rows
from torchvbsl.auto.loop import Loop
from torchvbsl.auto.selection import BURN_IN
from torchvbsl.auto.state import Round, State
from torchvbsl.emulators import EMULATORS, EmulatorSettings, Neighbourhoods
from torchvbsl.emulators.at_observation import AtObservation
from torchvbsl.emulators.lattice import lattice_name
from torchvbsl.emulators.moments import error_from_deviations
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.method import Estimate
from torchvbsl.posterior.approximations import Approximation, within_prior
from torchvbsl.posterior.from_particles import density_through
from torchvbsl.posterior.kept_likelihood import FittedSurface, KeptLikelihood, Observed
from torchvbsl.problem.problem import Problem
from torchvbsl.run.grades import lowest

_SURFACE_POINTS, _SURFACE_WIDENING = 2048, 1.6
_DEEPEST = 40.0
"""The polynomial that is kept follows the log-likelihood to about this many nats below its peak."""
_WHEN_FULL = "A larger budget cannot help. Go by its grade, or use fewer summaries or a larger `tolerance`."


def without_a_family(loop: Loop, problem: Problem) -> Estimate:
    """The estimate of a fit that stopped before its family was fitted: a density through the particles."""
    if loop.latest is None:
        approximation: Approximation = within_prior(MixtureNormal(*loop.state.posterior), problem.prior)
    else:
        approximation = density_through(loop.latest.sampled.draws, problem.prior)
    details = {"lower_bound": loop.figures.get("lower_bound"), "iterations": 0, "draws": 0}
    return Estimate(approximation, converged=False, details=details)


def with_findings(
    estimate: Estimate, loop: Loop, problem: Problem, chosen: EmulatorSettings | None
) -> Estimate:
    """The estimate with the last round's proposal, errors and checks.

    Any error that `estimate` already has is the family's misfit to the particles, and is added to the
    round's.
    """
    now, state, source = loop.latest, loop.state, problem.source
    name, proposal = (state.selected, state.proposal) if now is None else (now.name, now.sampled.proposal)
    details = {
        "emulator": _public_name(name, chosen, source.places),
        "learned_summaries": name == "learned",
        "batches": state.rounds + 1,
        "rejected_checks": state.rejections,
    }
    estimate = dataclasses.replace(
        estimate,
        proposal=within_prior(MixtureNormal(*proposal), problem.prior),
        details=estimate.details | details,
        remedy=_remedy(loop) or estimate.remedy,
    )
    if now is None:
        return estimate
    error, misfit = now.error, estimate.error
    if error is not None and misfit is not None:
        error = error.cpu().hypot(misfit)
    first_rows = int(loop.run.history[0].get("pool/size", 0)) if loop.run.history else 0
    keeps_rows = now.error is not None and source.trials is None
    estimate = dataclasses.replace(
        estimate.with_error(error),
        ceiling=lowest(estimate.ceiling, now.ceiling),
        obstacle=now.obstacle and now.obstacle.sentence,
        simulations_needed=loop.simulations_needed or None,
        kept_rows=kept_rows(now, state, first_rows, problem, estimate.approximation) if keeps_rows else None,
        likelihood=None if now.error is None else _kept_likelihood(now, state, problem),
    )
    advice = ' To discount that summary, use likelihood="robust_variance".' * (
        now.sampled.emulator.factors == 1 and source.trials is None
    )
    return estimate.doubted(now.mismatch and now.mismatch + advice)


@torch.no_grad()
def _kept_likelihood(now: Round, state: State, problem: Problem) -> KeptLikelihood | None:
    """The likelihood to save with the posterior.

    It is the emulator's module if that can be saved without code, and otherwise a polynomial fitted to it.
    """
    emulator, mapping, draws, rows = (
        now.sampled.emulator,
        problem.prior.map,
        now.sampled.draws,
        state.proposal,
    )
    if mapping.whole is not None:
        return None
    if isinstance(emulator, AtObservation) and all(
        isinstance(part, TensorModule | nn.ModuleList) for part in emulator.module.modules()
    ):
        return KeptLikelihood.of(
            emulator.module, emulator.data, mapping, rows, draws.new_zeros(2 * draws.shape[1])
        )
    rows = now.sampled.posterior.beside(now.sampled.posterior.widened(_SURFACE_WIDENING))
    points = rows.fixed_draws(_SURFACE_POINTS)
    heights = emulator.log_likelihood(points)
    surface = FittedSurface(points, heights.clamp_min(heights.max() - _DEEPEST - 4 * points.shape[1]))
    gaps = Observed(surface, emulator.observed[None], mapping).log_likelihood(
        draws
    ) - emulator.log_likelihood(draws)
    return KeptLikelihood.of(
        surface, emulator.observed[None], mapping, rows, error_from_deviations(gaps[None], draws)
    )


def _remedy(loop: Loop) -> str | None:
    """The advice for a fit that a limit other than the budget ended."""
    if loop.design.batch_source.is_out_of_rounds:
        return "Allow more rounds."
    return _WHEN_FULL if loop.limit and loop.latest and loop.design.is_full(loop.latest) else None


def _public_name(candidate: str, chosen: EmulatorSettings | None, places: Tensor | None) -> str:
    if candidate == BURN_IN:
        return "polynomial"
    if chosen is None:
        return "neural" if candidate == "learned" else candidate
    if type(chosen) is Neighbourhoods and places is not None:
        return lattice_name(places)
    return next((name for name, kind in EMULATORS.items() if type(chosen) is kind), type(chosen).__name__)
