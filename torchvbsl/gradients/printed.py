"""The score-function estimator exactly as Algorithm 1 of Ong, Nott, Tran, Sisson and Drovandi prints it."""

from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.gradients.base import GradientEstimator, checked_values
from torchvbsl.gradients.score_function import loss_with_gradient, parameter_scores


class PrintedScoreFunction(GradientEstimator):
    """The score-function estimator, with control variates from the previous batch's log joint density.

    There is one for each of the family's parameters. The first batch only sets them, so its loss has no
    gradient. `ScoreFunction` has far less variance.
    """

    saved = ("control",)

    def __init__(self) -> None:
        self.control: Tensor | None = None

    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        h, (log_q, scores) = checked_values(theta, log_joint), parameter_scores(q, theta.detach())
        # Steps 1(b) and 2(c) set the control variates. A parameter that q ignores has no score, and gets 0.
        centred, earlier = scores - scores.mean(0), self.control
        self.control = (h @ (scores * centred) / centred.square().sum(0)).nan_to_num(0.0)
        elbo = (h - log_q).mean()
        if earlier is None:
            return -elbo
        # Step 2(b) estimates the gradient.
        return loss_with_gradient(q, elbo, (((h - log_q)[:, None] - earlier) * scores).mean(0))
