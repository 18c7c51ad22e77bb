"""How far the fitted density `q` is from the posterior, by importance sampling.

Each draw from `q` gets the Pareto-smoothed weight `p(θ) p(s | θ) / q(θ)`. If `q` is right, the weights have a
light tail and move no mean or sd (Yao, Vehtari, Simpson and Gelman, 2018).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.checks.pareto import pareto_smooth

LARGEST_K = 0.7


class Limits(NamedTuple):
    """How far reweighting may move a mean (in sds) or an sd (as a ratio), beyond `errors` standard errors."""

    shift: float = 0.25
    sd_ratio: float = 1.15
    errors: float = 2.5


ACCURATE = Limits()


class Reweighting(NamedTuple):
    """How importance weights change each parameter's mean and sd. `weights` is `[n]`, the rest `[p]`."""

    weights: Tensor
    k: float
    """The Pareto tail shape of the weights, without the part of their spread that is noise."""
    efficiency: float
    """The effective sample size as a share of the draws, likewise without the noise."""
    shift: Tensor
    """The change in each mean, in sds of `q`."""
    shift_error: Tensor
    log_sd_ratio: Tensor
    log_sd_error: Tensor


def reweight(
    draws: Tensor, log_weights: Tensor, noise: float = 0.0, baseline: Tensor | None = None
) -> Reweighting:
    """Measures how importance weights change the means and sds of `[n, p]` draws from `q`.

    `log_weights` is the log joint density minus log `q`, estimated with errors of sd `noise`. Noise does not
    bias the weighted averages, and shows in their errors. But it thickens the weights' tail, so the tail is
    judged after scaling the log weights down to the spread that noise does not explain.

    For draws from another density than `q`, `log_weights` is taken against that density, and `baseline` holds
    the weights that turn the draws into a sample from `q`.
    """
    weights, k = signal = pareto_smooth(log_weights)
    if noise > 0:
        finite = log_weights.isfinite()
        share = max(0.0, 1 - noise**2 / max(float(log_weights[finite].var()), 1e-300))
        signal = pareto_smooth((math.sqrt(share) * log_weights).where(finite, -math.inf))
        k = signal.k
    baseline = torch.full_like(weights, 1 / len(draws)) if baseline is None else baseline
    z = draws.double() - baseline @ draws.double()
    z = z / (baseline @ z.square()).sqrt().clamp_min(1e-300)
    shift = weights @ z
    squares = (z - shift).square()
    variance = (weights @ squares).clamp_min(1e-300)
    # Both estimates are differences from `q` on the same draws, so equal weights leave no error.
    new, old = weights[:, None], baseline[:, None]
    shift_error = (new * (z - shift) - old * z).norm(dim=0)
    log_sd_error = (new * (squares / variance - 1) - old * (z.square() - 1)).norm(dim=0) / 2
    efficiency = float(baseline.square().sum() / signal.weights.square().sum())
    return Reweighting(weights, k, efficiency, shift, shift_error, variance.log() / 2, log_sd_error)


def importance_warning(
    reweighting: Reweighting, names: Sequence[str], limits: Limits = ACCURATE
) -> str | None:
    """A sentence if the weights are heavy-tailed, or move a mean or an sd by more than their error."""
    r = reweighting
    advice = "use method='auto' with its own family. If you did, give it a smaller tolerance."
    # Pareto k ignores the weights' scale, so it can be large although they are all but equal.
    if r.k > LARGEST_K and r.efficiency < 0.5:
        return (
            f"The fitted distribution misses part of the posterior (Pareto k is {r.k:.2f}, "
            f"above {LARGEST_K}): {advice}"
        )
    shifted = (r.shift.abs() - limits.errors * r.shift_error) / limits.shift
    scaled = (r.log_sd_ratio.abs() - limits.errors * r.log_sd_error) / math.log(limits.sd_ratio)
    excess = torch.maximum(shifted, scaled)
    if excess.max() <= 1:
        return None
    worst = int(excess.argmax())
    return (
        f"The fitted distribution is off in {names[worst]}, since importance sampling moves its mean by "
        f"{float(r.shift[worst]):+.2f} sd and its sd by {float(r.log_sd_ratio[worst].expm1()):+.0%}: {advice}"
    )
