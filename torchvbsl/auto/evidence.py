"""The evidence: the observed summaries' density, averaged over the prior by importance sampling."""

import math
from typing import Any

import torch

from torchvbsl.auto.mixtures import fit_mixture
from torchvbsl.auto.sampling import Sampled
from torchvbsl.emulators import Neural, Rows
from torchvbsl.emulators.base import log_mean
from torchvbsl.emulators.neural.density import UNSCREENED
from torchvbsl.problem.prior import Prior

_DRAWS = 2048
_PRIOR_DRAWS = 16_384


@torch.no_grad()
def estimate_evidence(sampled: Sampled, rows: Rows, prior: Prior) -> dict[str, Any] | None:
    """An emulator can be right about the posterior and have no density. A network is then fitted for one."""
    q, generator = (
        sampled.posterior.beside(sampled.posterior.widened(1 + 1 / math.sqrt(prior.dim))),
        rows.generator(),
    )
    unconstrained = q.sample(_DRAWS, generator)
    log_weights = (prior.log_prob(unconstrained) - q.log_prob(unconstrained)).where(
        sampled.emulator.believed(unconstrained), -math.inf
    )
    found = sampled.emulator.log_evidence(unconstrained, log_weights, generator)
    if found is None and len(rows.observed) <= UNSCREENED:
        found = Neural().fit(rows).log_evidence(unconstrained, log_weights, generator)
    if found is None or not math.isfinite(found[0] + found[1]):
        return None
    mass, mass_error = (0.0, 0.0) if prior.normalised else _log_mass(prior, rows)
    return {"value": found[0] - mass, "error": math.hypot(found[1], mass_error)}


def _log_mass(prior: Prior, rows: Rows) -> tuple[float, float]:
    """A density of the user's own may lack its constant."""
    fitted = fit_mixture(prior.sample(4096, 0), 8, 0.05, rows.tick)
    q = fitted.beside(fitted.widened(1.5))
    unconstrained = q.sample(_PRIOR_DRAWS, rows.generator())
    return log_mean(prior.log_prob(unconstrained) - q.log_prob(unconstrained))
