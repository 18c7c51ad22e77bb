"""The summaries' mean and covariance as functions of the parameters, and the likelihood that they give.

    s ~ N(m(z), D(z) L exp(A(z)) Lᵀ D(z))

`z` is the whitened θ, and `m` a shrunk regression on the basis. The diagonal `D` holds each summary's sd,
`L Lᵀ` is their average correlation, and the symmetric `A` is how the covariance departs from that.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.basis import ROWS_A_FUNCTION, Basis
from torchvbsl.emulators.polynomial.means import Means, ridged_factor, worthwhile_weights
from torchvbsl.emulators.polynomial.scales import Scales
from torchvbsl.emulators.polynomial.shape import Shape
from torchvbsl.emulators.polynomial.validity import Validity
from torchvbsl.emulators.region import Region
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.likelihoods.gaussian import LOG_2PI

_ROWS_A_VARIANCE_FUNCTION = 25
_REWEIGHTINGS = 2
_SUMMARIES_A_COMPONENT = 20
_MOST_COMPONENTS = 6
_MOST_SHAPE_WORK = 2e10


class Prediction(NamedTuple):
    """The regression at `B` points. All fields but `values` are `[B, d]`."""

    values: Tensor
    """The `[B, F]` values of the basis functions."""
    mean: Tensor
    log_variance: Tensor
    floor_share: Tensor
    """The share of each variance that comes from its floor, which a summary on a grid has."""


class Regression(TensorModule):
    """The model above, fitted in turn: `m`, `D`, `L`, `A`, then the chance of a valid simulation."""

    def __init__(
        self,
        theta: Tensor,
        summaries: Tensor,
        region: Region,
        floor: Tensor,
        ridge: float,
        poll: Callable[[], None],
    ) -> None:
        """Failed rows of `summaries` hold NaN. `ridge` is added to the summaries' correlation matrix."""
        super().__init__()
        valid = summaries.isfinite().all(1)
        self.rows, dim = int(valid.sum()), summaries.shape[1]
        self.basis = Basis(theta[valid], region, (self.rows - dim) / ROWS_A_FUNCTION)
        values, groups = self.basis.pop_values(), self.basis.groups
        summaries = summaries if valid.all() else summaries[valid]
        self.scale_count = self._affordable(self.rows / _ROWS_A_VARIANCE_FUNCTION, 3)
        leading, weights = values[:, : self.scale_count], None
        for _ in range(1 + _REWEIGHTINGS):
            poll()
            self.means = Means(summaries, values, groups, weights)
            residuals = self.means.residuals(summaries, values)
            self.scales = Scales(residuals, leading, groups[: self.scale_count], floor)
            log_variance, floor_share = self.scales.log_variance(leading)
            if (weights := worthwhile_weights(log_variance)) is None:
                break
        standardised = standardise(residuals, log_variance, floor_share)
        del residuals, floor_share
        inner = self._fit_whitener(standardised, log_variance.mean(0), ridge)

        poll()
        room = min(self.rows / (_ROWS_A_VARIANCE_FUNCTION + 2 * dim), _MOST_SHAPE_WORK / (self.rows * dim**2))
        self.shape_count = self._affordable(room, 2)
        self.shape = Shape(
            standardised @ self._whitener, values[:, : self.shape_count], groups[: self.shape_count], inner
        )
        self.validity: Validity | None = None
        if not valid.all():
            self.validity_count = max(
                self.basis.count_up_to(1), self._affordable(min(len(theta) / 50, 150), 3)
            )
            everywhere = self.basis(theta)[:, : self.validity_count]
            self.validity = Validity(valid, everywhere)

    def predict(self, theta: Tensor) -> Prediction:
        values = self.basis(theta)
        log_variance, floor_share = self.scales.log_variance(values[:, : self.scale_count])
        return Prediction(values, values @ self.means.coefficients, log_variance, floor_share)

    def log_prob(self, at: Prediction, summaries: Tensor) -> Tensor:
        distance = self.residuals(at, summaries).square().sum(1)
        log_det = at.log_variance.sum(1) + self._log_det + self.shape.log_det(at.values)
        gaussian = -0.5 * (at.mean.shape[1] * LOG_2PI + log_det + distance)
        return gaussian + self.log_chance(at)

    def log_chance(self, at: Prediction) -> Tensor:
        """The `[B]` log chances of a valid simulation."""
        if self.validity is None:
            return at.mean.new_zeros(len(at.mean))
        return self.validity.log_chance(at.values[:, : self.validity_count])

    def residuals(self, at: Prediction, summaries: Tensor) -> Tensor:
        """The `[B, d]` whitened residuals, which are standard normal under the model."""
        return self.whiten((summaries - at.mean) * (-0.5 * at.log_variance).exp(), at)

    def whiten(self, standardised: Tensor, at: Prediction) -> Tensor:
        return self.shape.whiten(standardised @ self._whitener, at.values)

    def coloured(self, whitened: Tensor, at: Prediction) -> Tensor:
        """The inverse of `residuals`: the `[B, d]` summaries that have these whitened residuals."""
        turned = self.shape.colour(whitened, at.values)
        return at.mean + torch.linalg.solve(self._whitener, turned, left=False) * (at.log_variance / 2).exp()

    def _fit_whitener(self, standardised: Tensor, log_variance: Tensor, ridge: float) -> int:
        """Fits `L`, rotated so that the axes likeliest to change come first, and returns their number.

        Those axes are the directions in which the mean moves, and the most unusual principal components.
        """
        rows, dim = standardised.shape
        # The inverse of a sample covariance is too large by this factor.
        inflation = self.means.freedom / max(self.means.freedom - dim - 1, 1)
        factor = ridged_factor(standardised.T @ standardised / rows * inflation, ridge)
        self._log_det = 2 * factor.diagonal().log().sum()
        whitener = torch.linalg.inv(factor).T
        slopes = (self.means.slopes * (-0.5 * log_variance).exp()) @ whitener
        leading = slopes.T
        if components := min(_MOST_COMPONENTS, dim // _SUMMARIES_A_COMPONENT):
            variances, axes = torch.linalg.eigh(factor.T @ factor)
            unusual = (variances / variances.median()).log().abs().topk(components).indices
            leading = torch.cat([leading, axes[:, unusual]], 1)
        self._whitener = whitener @ torch.linalg.qr(leading, mode="complete").Q
        return min(leading.shape)

    def _affordable(self, room: float, highest_degree: int) -> int:
        """The number of leading functions to use: whole groups up to `room`, and at least the constant."""
        groups = self.basis.groups[: self.basis.count_up_to(highest_degree)]
        ends = groups.bincount().cumsum(0).tolist()
        return max([1, *(end for end in ends if end <= room)])


def standardise(residuals: Tensor, log_variance: Tensor, floor_share: Tensor) -> Tensor:
    """Residuals over their sds. Noise makes up what a variance floor adds, so that each has variance 1."""
    standardised = residuals * (-0.5 * log_variance).exp()
    if (floor_share > 1e-9).any():
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(residuals.shape, generator=generator, device="cpu").to(residuals)
        standardised += noise * floor_share.clamp_min(0).sqrt()
    return standardised
