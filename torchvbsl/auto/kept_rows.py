"""The simulations and checks that a finished fit keeps, so that `diagnose` need not repeat them."""

from typing import Any

import torch
from torch import Tensor

from torchvbsl.auto.state import Round, State
from torchvbsl.particles.mixtures import single
from torchvbsl.posterior.approximations import Approximation
from torchvbsl.problem.experiment import Experiment
from torchvbsl.problem.problem import Problem

_MOST_ROWS, _MOST_NUMBERS, _FEWEST_ROWS = 1000, 2**17, 128


@torch.no_grad()
def kept_rows(
    now: Round, state: State, first_rows: int, problem: Problem, approximation: Approximation
) -> dict[str, Any]:
    """The record for `diagnose`, as plain values and tensors on the CPU.

    The store's first `first_rows` rows were drawn around the start, so they may serve as prior simulations.
    """
    source, emulator, draws = problem.source, now.sampled.emulator, now.sampled.draws
    assert isinstance(source, Experiment) and source.pilot is not None
    count = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_NUMBERS // len(source.observed)))
    # The pilot's first half has the same θ as its second.
    early = slice(len(source.pilot[0]) // 2, first_rows if problem.starts_at_prior else 0)
    from_prior = now.rows.summaries[early][single(*problem.start).covers(now.rows.unconstrained[early])]
    kept: dict[str, Any] = {
        "observed": source.observed,
        "all_observed": source.raw_observed,
        "resolution": source.resolution,
        "prior_predictive": from_prior[from_prior[:, 0].isfinite()][:count],
        "posterior_predictive": emulator.sample(draws[:count]),
        "predictive_theta": problem.prior.map.to_parameters(draws[:count]),
    }
    if state.shift is not None:
        kept["held_out"] = torch.stack([*state.shift])
    if emulator.local:
        centre = draws[now.sampled.posterior.log_prob(draws).argmax()]
        kept["at_centre"] = emulator.sample(centre.expand(min(count, emulator.size), -1))
        kept["theta"] = theta = approximation.reference_draws()[:_MOST_ROWS]
        kept["log_weights"] = _log_joint(now, problem, theta) - approximation.log_prob(theta)
    plain: dict[str, Any] = {
        "labels": list(source.labels),
        "held_out_rows": state.checked_rows,
        "agreed": state.agreed,
    }
    plain |= {"row_shape": tuple(source.row_shape), "dtype": source.dtype}
    return {name: values.cpu().clone() for name, values in kept.items()} | plain


def _log_joint(now: Round, problem: Problem, theta: Tensor) -> Tensor:
    """The emulated log posterior in the user's units, up to a constant."""
    prior = problem.prior
    unconstrained = prior.map.to_unconstrained(theta.to(prior.device))
    log_prior = prior.log_prob(unconstrained) - prior.map.log_abs_det(unconstrained)
    return (log_prior + now.sampled.emulator.log_likelihood(unconstrained)).cpu()
