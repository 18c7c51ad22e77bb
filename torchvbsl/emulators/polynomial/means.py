"""The summaries' mean, as a shrunk regression on the basis."""

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.shrinkage import Shrinkage
from torchvbsl.emulators.tensors import TensorModule

_WORTHWHILE_GAIN = 2.0
_TOLERABLE_LOSS = 1.5
_LOG_WEIGHTS = (-12.0, 4.0)


class Means(TensorModule):
    """The regression of `[n, d]` summaries on `[n, F]` orthonormal `values`. `[n]` `weights` average 1."""

    def __init__(
        self, summaries: Tensor, values: Tensor, groups: Tensor, weights: Tensor | None = None
    ) -> None:
        super().__init__()
        (rows, dim), count = summaries.shape, values.shape[1]
        centre = summaries.mean(0) if weights is None else weights @ summaries / rows
        centred = summaries - centre
        self._mixing = None
        if weights is not None:
            root = weights.sqrt()[:, None]
            centred, values = root * centred, root * values
            self._mixing = torch.linalg.inv(ridged_factor(values.T @ values / rows, 1e-10)).T
            values = values @ self._mixing
        coefficients = values.T @ centred / rows
        residuals = centred - values @ coefficients
        self.noise = ridged_factor(residuals.T @ residuals / (rows - count), 1e-10)
        """The Cholesky factor of the residuals' average covariance."""
        whitener = torch.linalg.inv(self.noise).T
        # Where the residuals are large and a function is too, its coefficients are noisier.
        loudness = (residuals @ whitener).square().mean(1)
        squares = values.square()
        # A lone far row is fitted exactly, so its own residual says nothing. It counts as an average one.
        leverage = squares.sum(1) / rows
        loudness = loudness / loudness.mean().clamp_min(1e-300) * (1 - count / rows) + leverage
        self._sampling = loudness @ squares / rows**2
        inflation = (rows - count) / max(rows - count - dim - 1, 1)
        ratio = (coefficients @ whitener).square().mean(1) / (self._sampling * inflation)
        self._shrinkage = Shrinkage(ratio, dim, groups)
        self.slopes = coefficients[groups == 1]
        """`[p, d]`: the directions in which the mean moves."""
        self.freedom = rows - float(self._shrinkage.factor.sum())
        coefficients = coefficients * self._shrinkage.factor[:, None]
        self.coefficients = coefficients if self._mixing is None else self._mixing @ coefficients
        self.coefficients[0] += centre

    def residuals(self, summaries: Tensor, values: Tensor) -> Tensor:
        """The residuals of the fitted rows, scaled up for the degrees of freedom that the fit used."""
        return torch.addmm(summaries, values, self.coefficients, alpha=-1).mul_(
            (len(values) / self.freedom) ** 0.5
        )

    def covariance(self, values: Tensor) -> Tensor:
        """The `[B, B]` covariance of the fitted mean's error, in units of the residuals' covariance."""
        values = values if self._mixing is None else values @ self._mixing
        return (values * (self._sampling * self._shrinkage.variance)) @ values.T


def worthwhile_weights(log_variance: Tensor) -> Tensor | None:
    """A weight for each row, or None unless the summaries' variances move together enough to gain by it."""
    shared = log_variance.mean(1)
    if shared.var() < 1:
        return None
    weights = (shared.median() - shared).clamp(*_LOG_WEIGHTS).exp()
    weights /= weights.mean()
    variance = (log_variance - log_variance.amax(0)).exp()
    gains = variance.sum(0) / (weights.square() @ variance)
    worthwhile = gains.log().mean().exp() > _WORTHWHILE_GAIN and gains.min() > 1 / _TOLERABLE_LOSS
    return weights if worthwhile else None


def ridged_factor(covariance: Tensor, ridge: float) -> Tensor:
    """The Cholesky factor, after each variance is raised by the share `ridge`, or from 0 to 1."""
    variances = covariance.diagonal()
    return torch.linalg.cholesky(covariance + (ridge * variances).where(variances > 0, 1.0).diag())
