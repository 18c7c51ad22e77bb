"""The score-function estimator `E[(log joint - log q - c) ∇ log q]`: (6) in Ong and others (2018)."""

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.families.whitening import SkewedWhitening, Whitening
from torchvbsl.gradients.base import GradientEstimator, checked_values


class ScoreFunction(GradientEstimator):
    """An unbiased estimator, with one control variate `c` for each coordinate of the score.

    The previous batch gives each `c`, in standard units of `log joint - log q`. The other draws of the
    present batch give those units, so `c` is independent of the draw that it corrects, and stays useful
    while the bound climbs by orders of magnitude. A Gaussian family's scores are taken in whitened
    coordinates, where the inverse Fisher matrix cannot amplify the errors of `c`.

    Args:
        quasi_random: Whether to draw scrambled Sobol points, for a Gaussian or skewed family.
        control_variates: False sets every `c` to zero.
    """

    saved = ("offsets",)

    def __init__(self, quasi_random: bool = False, control_variates: bool = True) -> None:
        self.quasi_random = quasi_random
        self.control_variates = control_variates
        self.offsets: Tensor | None = None

    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        log_joint = checked_values(theta, log_joint)
        if len(theta) < self.fewest_draws(q.dim):
            raise ValueError(f"The score function needs at least {self.fewest_draws(q.dim)} draws.")
        if (whitening := q.whitening()) is not None:
            return self._whitened_loss(whitening, theta, log_joint)
        log_q, scores = parameter_scores(q, theta.detach())
        return loss_with_gradient(q, (log_joint - log_q).mean(), self._estimate(log_joint - log_q, scores))

    def _whitened_loss(
        self, whitening: Whitening | SkewedWhitening, theta: Tensor, log_joint: Tensor
    ) -> Tensor:
        z = whitening.whiten(theta.detach())
        dim = z.shape[1]
        values = log_joint - whitening.log_prob(z)
        if whitening.diagonal:
            slope, curvature = self._estimate(values, torch.cat([z, z.square() - 1], 1)).split(dim)
            return whitening.loss(values.mean(), slope, curvature)
        rows, columns = torch.tril_indices(dim, dim, device=z.device)
        scores = torch.cat([z, z[:, rows] * z[:, columns] - (rows == columns).double()], 1)
        estimate, remainder = self._estimate(values, scores), z.new_zeros(())
        if whitening.remainder is not None:
            # The whole scores take the common baseline, so their quadratic parts need only the offsets.
            weights = self._weights(values)
            estimate, remainder = estimate - weights @ scores, whitening.remainder(theta.detach(), weights)
        curvature = z.new_zeros(dim, dim)
        curvature[rows, columns] = curvature[columns, rows] = estimate[dim:]
        return whitening.loss(values.mean(), estimate[:dim], curvature) + remainder

    def _weights(self, values: Tensor) -> Tensor:
        """The weight of each draw's score: its value less the mean of the other values, divided by `S`."""
        return (values - values.mean()) / (len(values) - 1) if self.control_variates else values / len(values)

    def _estimate(self, values: Tensor, scores: Tensor) -> Tensor:
        """The gradient `[K]`, from values `[S]` and scores `[S, K]`. Also sets the next batch's offsets."""
        count, estimate = len(values), self._weights(values) @ scores
        if not self.control_variates:
            return estimate
        centred = values - values.mean()
        from_others = centred * count / (count - 1)
        total = centred.square().sum()
        if self.offsets is not None and self.offsets.shape == estimate.shape:
            others_sd = ((total - centred * from_others).clamp_min(0) / (count - 2)).sqrt()
            estimate = estimate - self.offsets * (others_sd @ scores) / count
        squares = scores.square()
        offsets = (centred @ squares) / (squares.sum(0) * (total / (count - 1)).sqrt())
        self.offsets = offsets.nan_to_num(0.0, 0.0, 0.0)
        return estimate


def parameter_scores(q: Family, theta: Tensor) -> tuple[Tensor, Tensor]:
    """`log q` at `[S, p]` draws, and its `[S, K]` gradients in the family's flattened parameters."""
    log_q = q().log_prob(theta)
    each_draw = torch.eye(len(theta), dtype=log_q.dtype, device=theta.device)
    scores = torch.autograd.grad(log_q, list(q.parameters()), each_draw, is_grads_batched=True)
    return log_q.detach(), torch.cat([score.reshape(len(theta), -1) for score in scores], 1).double()


def loss_with_gradient(q: Family, elbo: Tensor, gradient: Tensor) -> Tensor:
    """A scalar whose value is `-elbo` and whose gradient in the flattened parameters is `-gradient`."""
    flat = torch.cat([parameter.reshape(-1) for parameter in q.parameters()])
    return -elbo - (gradient * (flat - flat.detach())).sum()
