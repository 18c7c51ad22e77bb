"""Each summary's variance, log-linear in the basis."""

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.shrinkage import Shrinkage
from torchvbsl.emulators.tensors import TensorModule

_SCORING_STEPS = 4
_LOG_RANGE = 12.0


class Scales(TensorModule):
    """The log variances of `[n, d]` residuals on `[n, C]` orthonormal `values`, by Fisher scoring."""

    def __init__(self, residuals: Tensor, values: Tensor, groups: Tensor, floor: Tensor) -> None:
        super().__init__()
        rows, dim = residuals.shape
        self._floor = floor
        # The offset keeps the log finite where a count never varies.
        squares = residuals.square().add_(floor / 4)
        self._typical = squares.mean(0).clamp_min(1e-300)
        squares /= self._typical
        # A regression of the logs starts the scoring near enough, however unequal the variances.
        start = values.T @ (squares + 1e-3 * squares[:512].median(0).values + 1e-8).log() / rows
        start *= Shrinkage(start.square().mean(1) * rows / 4, dim, groups).factor[:, None]
        self.coefficients = start
        for _ in range(_SCORING_STEPS):
            excess = self._centre(squares, values)
            update = values.T @ excess / rows
            self.coefficients += update / (values @ update).square().mean(0).sqrt().clamp_min(1)
            if update.square().mean() * rows < 0.02:
                break
        self.noise = excess.T @ excess / rows**2
        """`[d, d]`: the covariance of one function's coefficients."""
        self._shrink(groups)
        self._centre(squares, values)

    def log_variance(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The floored log variance `[B, d]`, and the share of it that the floor adds."""
        variance = self._typical * self._relative(values) - self._floor / 4
        floored = variance.maximum(self._floor).clamp_min(1e-300)
        return floored.log(), 1 - variance.clamp_min(0) / floored

    def _relative(self, values: Tensor) -> Tensor:
        level = self.coefficients[0]
        return (values[:, 1:] @ self.coefficients[1:]).clamp_(-_LOG_RANGE, _LOG_RANGE).add_(level).exp_()

    def _centre(self, squares: Tensor, values: Tensor) -> Tensor:
        """Sets the constant so that the standardised squares average 1, and returns their excess over 1."""
        standardised = squares / self._relative(values)
        mean = standardised.mean(0).clamp_min(1e-30)
        self.coefficients[0] += mean.log()
        return standardised.div_(mean).sub_(1)

    def _shrink(self, groups: Tensor) -> None:
        """Shrinks what the summaries share apart from the rest, so that correlated ones stay in step."""
        dim = len(self.noise)
        shared = self.coefficients.mean(1, keepdim=True)
        own = self.coefficients - shared
        self.shared = Shrinkage(shared[:, 0].square() / self.noise.mean(), 1, groups)
        centring = torch.eye(dim).to(own) - 1 / dim
        self.own_noise = centring @ self.noise @ centring
        total = float(self.own_noise.trace())
        freedom = total**2 / max(float(self.own_noise.square().sum()), 1e-300)
        self.own = Shrinkage(own.square().sum(1) / max(total, 1e-300), max(freedom, 1.0), groups)
        self.coefficients = shared * self.shared.factor[:, None] + own * self.own.factor[:, None]
