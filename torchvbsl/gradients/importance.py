"""The gradient of `KL(posterior || q)`, by importance sampling from `q`."""

from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.gradients.base import GradientEstimator, checked_values


class Importance(GradientEstimator):
    """Makes `q` cover the posterior, where the lower bound would let it give up tails and light modes.

    The weights need a `q` that is already near, and values with little noise. A natural-gradient step of
    size 1 is, to first order, a step of EM. The loss still has the value of minus the lower bound.
    """

    quasi_random = guides_mixtures = True

    def default_draws(self, dim: int) -> int:
        return max(2048, 8 * dim * dim)

    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        log_q = q().log_prob(theta.detach())
        gaps = checked_values(theta, log_joint) - log_q.detach()
        # The largest few weights are truncated, so that no single draw steers a step.
        weights = gaps.clamp_max(gaps.topk(1 + len(gaps) // 256).values[-1]).softmax(0)
        # The score has mean zero, so subtracting equal weights leaves no noise where `q` is exact.
        gain = (weights - 1 / len(gaps)) @ log_q.double()
        return gain.detach() - gain - gaps.mean()
