"""The evidence `∫ p(θ) p̂(s_obs | θ) dθ`, by importance sampling from a widened posterior."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.auto.sampling import Sampled
from torchvbsl.emulators import Emulator, Neural, Rows
from torchvbsl.emulators.moments import log_mean
from torchvbsl.emulators.neural.density import UNSCREENED
from torchvbsl.particles.mixtures import Mixture, fit_mixture
from torchvbsl.priors.prior import Prior

_PRIOR_DRAWS = 16_384


def estimate_evidence(
    sampled: Sampled, rows: Rows, prior: Prior, summaries: Tensor
) -> dict[str, Any] | Callable[[], dict[str, Any] | None] | None:
    """The log evidence of the observed `summaries` if it is cheap, or else a function that computes it.

    An emulator can be right about the posterior and have no normalised density. A network is then fitted to
    supply one if the summaries are few, and otherwise the result is None.
    """
    rows = dataclasses.replace(rows, tick=lambda: None)
    by = partial(_evidence, sampled.posterior, sampled.emulator, rows, prior, summaries.cpu())
    if sampled.emulator.factors > 1:
        return partial(by, None)
    return by(None) or (partial(by, Neural()) if len(rows.observed) <= UNSCREENED else None)


@torch.no_grad()
def _evidence(
    posterior: Mixture, emulator: Emulator, rows: Rows, prior: Prior, summaries: Tensor, other: Neural | None
) -> dict[str, Any] | None:
    # Where the likelihood is flat at a bound, the posterior has the prior's tail, which no Gaussian covers.
    factor, generator = 1 + 1 / math.sqrt(prior.dim), rows.generator()
    q = posterior.beside(posterior.widened(factor).beside(posterior.widened(factor**2)))
    unconstrained = q.sample(2 * emulator.particles, generator)
    log_weights = (prior.log_prob(unconstrained) - q.log_prob(unconstrained)).where(
        emulator.in_training_range(unconstrained), -math.inf
    )
    found = (emulator if other is None else other.fit(rows)).log_evidence(
        unconstrained, log_weights, generator
    )
    if found is None or not math.isfinite(found[0] + found[1]):
        return None
    mass, mass_error = (0.0, 0.0) if prior.normalised else _log_mass(prior, rows)
    return {"value": found[0] - mass, "error": math.hypot(found[1], mass_error), "summaries": summaries}


def _log_mass(prior: Prior, rows: Rows) -> tuple[float, float]:
    """The log of the prior's total mass, and its error. A user's own density may lack its constant."""
    fitted = fit_mixture(prior.sample(4096, 0), 8, 0.05, rows.poll)
    q = fitted.beside(fitted.widened(1.5))
    unconstrained = q.sample(_PRIOR_DRAWS, rows.generator())
    return log_mean(prior.log_prob(unconstrained) - q.log_prob(unconstrained))
