"""The importance check: draws from the fit, reweighted by fresh estimates of the synthetic likelihood."""

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchvbsl.api.diagnostics import plots
from torchvbsl.api.diagnostics.results import Check, by_label
from torchvbsl.checks.importance import Reweighting, importance_warning, reweight
from torchvbsl.likelihoods import Likelihood

REPEATS = 50
"""The number of draws whose likelihood is estimated twice, to measure the noise."""
FEWEST_DRAWS = 150
MOST_DRAWS = 1000
WANTED_NOISE = 0.7
_LARGEST_NOISE = 2.0
_LARGEST_ERROR = 0.2


class Importance(NamedTuple):
    """The draws, the sd of the noise in their log-likelihoods, and the effect of reweighting them."""

    theta: Tensor
    noise: float
    reweighting: Reweighting | None
    """None if the likelihood was zero at nearly every draw."""


def measure_importance(
    likelihood: Likelihood, unconstrained: Tensor, theta: Tensor, log_ratio: Tensor
) -> Importance:
    """Reweights the draws. `log_ratio` is `[n]`: the log of the prior over the fitted density at each."""
    again, estimates = likelihood(unconstrained[:REPEATS]), likelihood(unconstrained)
    differences = estimates[:REPEATS] - again
    differences = differences[differences.isfinite()]
    if len(differences) < 10:
        return Importance(theta, math.inf, None)
    noise = float(differences.square().mean() / 2) ** 0.5
    # Two standard errors are added, so that an underestimate of the noise does not pass for a fault.
    allowance = noise * (1 + math.sqrt(2 / len(differences)))
    return Importance(theta, noise, reweight(theta, (log_ratio + estimates).cpu(), allowance))


def judge_importance(found: Importance, names: list[str]) -> Check:
    r = found.reweighting
    if r is None:
        return Check(False, "The likelihood is zero at most of the posterior's draws: fit again, for longer.")
    figures = {
        "draws": len(found.theta),
        "noise": found.noise,
        "pareto_k": r.k,
        "efficiency": r.efficiency,
        "shift_in_sds": by_label(names, r.shift),
        "shift_error": by_label(names, r.shift_error),
        "sd_ratio": by_label(names, r.log_sd_ratio.exp()),
    }
    shown = plots.worst(r.shift.abs() + r.log_sd_ratio.abs())
    draw = partial(plots.reweighted, found.theta[:, shown], r.weights, [names[i] for i in shown], r.k)
    warning = importance_warning(r, names) if found.noise <= _LARGEST_NOISE else None
    if warning is not None:
        return Check(False, warning, figures, draw)
    error = float(r.shift_error.max())
    if found.noise > _LARGEST_NOISE or error > _LARGEST_ERROR:
        sentence = (
            f"The weights are too noisy to tell (log-likelihood sd {found.noise:.2g}): raise max_simulations."
        )
        return Check(None, sentence, figures, draw)
    sentence = (
        f"The fitted distribution matches the synthetic posterior, so keep its family: reweighting "
        f"moves no mean by more than {float(r.shift.abs().max()):.2f} sd (standard error {error:.2f})."
    )
    return Check(True, sentence, figures, draw)
