"""One iteration of Algorithm 1 of Ong, Nott, Tran, Sisson and Drovandi (2018), with its steps and equations.

The algorithm climbs the lower bound `E[h(θ) - log q_λ(θ)]`, where `h = log prior + log likelihood`. The
bound's gradient (6), `H = E[(h - log q - c) ∇ log q]`, needs only values of h. The control variates c lower
its variance. A step is `λ + ρ F⁻¹ H`, with the rate ρ and the Fisher matrix F of q.

`method="vbsl_paper"` takes each step as printed. The default, `method="vbsl"`, departs at these steps:

1.    The first batch only sets the control variates c. The default also takes a gradient from it.
2(b). H is estimated by a mean over the draws. The default works in coordinates where q is standard normal, so
      that the inverse Fisher matrix cannot magnify the errors of c.
2(c). c comes from h. The default takes c from h - log q, which leaves far less variance.
2(d). The step uses the Cholesky form (11) and the capped rate ρ of section 4.2, which depends on the
      parameters' units. The default measures ρ in the Fisher metric, and clips the gradient instead.
2(e). A step that leaves the family is rejected. The default halves it.
End.  The result is the last iterate. The default averages the last iterations' estimates of the optimum,
      which has less noise and a known error. Both methods stop by that error: the paper leaves the rule open.

VBIL is the same iteration with another step 2(a): see `vbil.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.devices import possibly, to_host
from torchvbsl.families import Family
from torchvbsl.gradients import GradientEstimator
from torchvbsl.likelihoods import Likelihood


class Iteration(NamedTuple):
    """The draws and estimates of one iteration, on the CPU."""

    unconstrained: Tensor
    """The `[S, p]` draws from `q`, on the unconstrained scale."""
    log_joint: Tensor
    """The `[S]` estimates of the log joint density, which is the paper's h."""
    elbo: float
    """The estimated lower bound, or minus infinity if the likelihood was estimated as zero at every draw."""


def iterate(
    q: Family,
    log_prior: Callable[[Tensor], Tensor],
    likelihood: Likelihood,
    gradient: GradientEstimator,
    draws: int,
    generator: torch.Generator,
    update: Callable[[Tensor | None, float], None],
) -> Iteration:
    """Takes one iteration. `update(loss, elbo)` must backpropagate any loss, and step the optimizer."""
    # 2(a): Draw θ from q, simulate at each, and estimate h. See `likelihoods.gaussian.unbiased`.
    unconstrained = gradient.draw(q, draws, generator)
    log_joint = log_prior(unconstrained) + likelihood(unconstrained, q)

    # 1(b), 2(b) and 2(c): Build a loss whose gradient is -H. The estimator keeps c for the next iteration.
    loss = gradient.loss(q, unconstrained, _floored(log_joint))

    # 2(f): The loss has the value of minus the lower bound.
    unconstrained, log_joint, value = to_host(unconstrained, log_joint, loss)
    elbo = -float(value) if log_joint.isfinite().any() else -math.inf

    # 2(d) and 2(e): Take the natural-gradient step. See `optim.AdaptiveNaturalGradient`.
    update(loss if loss.requires_grad and elbo != -math.inf else None, elbo)
    return Iteration(unconstrained, log_joint, elbo)


def _floored(log_joint: Tensor) -> Tensor:
    """Raises each minus infinity in `[S]` values to 1 below the worst finite value, to steer `q` away."""
    finite = log_joint.isfinite()
    if not possibly(~finite):
        return log_joint
    return log_joint.where(finite, (log_joint.where(finite, math.inf).min() - 1.0).nan_to_num(posinf=0.0))
