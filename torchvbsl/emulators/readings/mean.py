"""The readings' linear predictor: a trend through all rows, and a shrunk correction through the near ones.

With `d` readings, noise in the fitted slopes moves the posterior by about `sqrt(d / rows)` sds. A far row
shows a slope far better than a near one does, for as far as the trend holds.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.basis import ROWS_A_FUNCTION, Basis
from torchvbsl.emulators.polynomial.means import ridged_factor
from torchvbsl.emulators.polynomial.shrinkage import Shrinkage
from torchvbsl.emulators.readings.noise import NormalNoise
from torchvbsl.emulators.region import Region
from torchvbsl.emulators.tensors import TensorModule

_WEIGHTINGS, _NEWTON_STEPS = 5, 8
_WEIGHING_READINGS = 64
_MOST_INFORMATION = 30
_MOST_FUNCTIONS, _MOST_WORK = 250, 1e9
_EXACT = 1e-200
"""A squared residual below this counts as zero, since its inverse could overflow.

Such residuals arise when most rows share one value, which the reweighted trend fits ever more closely.
"""


class Trend(TensorModule):
    """A predictor linear in θ in both coordinates. Rows that fit worse than the near ones count less."""

    def __init__(
        self, theta: Tensor, target: Tensor, near: Tensor, region: Region, noise: NormalNoise
    ) -> None:
        super().__init__()
        self.basis = Basis(theta, region, int(near.sum()) / ROWS_A_FUNCTION, linear=True)
        values, some = self.basis.pop_values(), target[:, :: math.ceil(target.shape[1] / _WEIGHING_READINGS)]
        eta = noise.start(some)
        weights = near * tempered(misfits((eta - eta[near].median(0).values).square(), near), near) ** 2
        for _ in range(_WEIGHTINGS):
            eta = values @ _newton_step(values, some, eta, weights, noise)[0]
            weights = trust_in_rows(some, eta, near, noise)
        eta = noise.start(target)
        for _ in range(1 if noise.is_normal else _NEWTON_STEPS):
            self.coefficients, information = _newton_step(values, target, eta, weights, noise)
            previous, eta = eta, values @ self.coefficients
            if noise.is_normal or (eta - previous)[near].square().mean() < 1e-4:
                break
            weights = weights.minimum(2 * trust_in_rows(target, eta, near, noise))
        variances = noise.moments(eta[near][-256:])[1].mean(0)
        self._covariance = torch.linalg.inv((information / variances[:, None, None]).mean(0))

    def forward(self, theta: Tensor) -> Tensor:
        return self.basis(theta) @ self.coefficients

    def filter(self, linear: Callable[[Tensor], Tensor]) -> None:
        """Turns this into the trend of the readings after the `linear` map."""
        self.coefficients = linear(self.coefficients)

    def covariance(self, theta: Tensor) -> Tensor:
        """The `[B, B]` covariance of the trend's error between points, over one reading's variance."""
        values = self.basis(theta)
        return values @ self._covariance @ values.T


class Correction(TensorModule):
    """A shrunk polynomial for what the trend misses near the posterior.

    Its part along the directions in which θ moves the readings is shrunk separately, since a small error
    there moves the posterior most, and shows most clearly.
    """

    def __init__(
        self, theta: Tensor, target: Tensor, trend: Tensor, region: Region, noise: NormalNoise
    ) -> None:
        super().__init__()
        (rows, dim), (mean, variance) = target.shape, noise.moments(trend)
        room = min(
            rows / ROWS_A_FUNCTION, _MOST_FUNCTIONS, max(_MOST_WORK / (rows * dim), 1 + 3 * region.dim)
        )
        farthest = float(region.whiten(theta[:, : region.dim]).norm(dim=1).max())
        self.basis = Basis(theta, region, room, radius=farthest)
        values, groups, residuals = self.basis.pop_values(), self.basis.groups, target - mean
        # One Newton step is cheap if each variance is taken as a row's factor times a reading's.
        of_row = variance.mean(1, keepdim=True)
        everywhere = torch.ones_like(residuals[:, 0], dtype=torch.bool)
        weights = trust_in_rows(target, trend, everywhere, noise)[:, None] * of_row
        root = (weights / weights.mean()).sqrt()
        residuals = residuals * (root / of_row) / (variance / of_row).mean(0)
        mixing = torch.linalg.inv(ridged_factor((root * values).T @ (root * values) / rows, 1e-10)).T
        values = root * values @ mixing
        coefficients = values.T @ residuals / rows
        left = (residuals.square().mean(0) - coefficients.square().sum(0)) * rows / (rows - len(mixing))
        sd = left.clamp_min(1e-12 * residuals.square().mean(0) + 1e-200).sqrt()
        coefficients /= sd
        slopes = values[:, groups == 1].T @ (root * (trend - trend[-1])) / sd
        self.directions = torch.linalg.svd(slopes, full_matrices=False).Vh[: max(1, dim // 2)]
        """The `[r, d]` directions in which θ moves the readings, each reading in its own sds."""
        along = coefficients @ self.directions.T @ self.directions
        count = len(self.directions)
        # The noise of counts is uneven over the rows, and so differs from one function to the next.
        unevenness = values.new_ones(rows) if noise.is_normal else (residuals / sd).square().mean(1)
        worth = rows / (unevenness @ values.square() / unevenness.sum()).clamp_min(1)
        inner = Shrinkage(along.square().sum(1) * worth / count, count, groups * (groups > 1))
        outer = Shrinkage(
            (coefficients - along).square().sum(1) * worth / max(dim - count, 1), dim, groups, 1
        )
        shrunk = along * inner.factor[:, None] + (coefficients - along) * outer.factor[:, None]
        used = int(shrunk.any(1).nonzero()[-1:, 0].sum()) + 1
        self._mixing, self.coefficients = mixing[:used, :used], (mixing @ (shrunk * sd))[:used]
        self._variances = outer.factor[:used] / rows
        self.freedom = rows - float(outer.factor.sum().clamp_min(1 + region.dim))

    def forward(self, values: Tensor) -> Tensor:
        """The correction to the predictor, from the values of its basis: `[B, F]` to `[B, d]`."""
        return values[:, : len(self._mixing)] @ self.coefficients

    def covariance(self, values: Tensor) -> Tensor:
        """The `[B, B]` covariance of the correction's error, in the units of `Trend.covariance`."""
        values = values[:, : len(self._mixing)] @ self._mixing
        return (values * self._variances) @ values.T


def trust_in_rows(target: Tensor, eta: Tensor, near: Tensor, noise: NormalNoise) -> Tensor:
    """`[n]` weights, which are below 1 for the rows that the predictor `eta` fits worse than the near ones.

    Weights that depend on skewed noise would bias the fit, so under such noise only a gross misfit counts.
    """
    deviances = noise.deviance(target, eta)
    if noise.is_normal:
        return tempered(misfits(deviances, near), near)
    misfit, variance = deviances.mean(1), noise.moments(eta)[1].mean(1)
    usual = misfit[near].median().clamp_min(1) * (1.5 + 8 / math.sqrt(target.shape[1]))
    # A count of millions is so exact that it would outweigh all near rows, wherever the trend fails.
    ceiling = (_MOST_INFORMATION * variance[near].median() / variance).clamp_max(1)
    return (ceiling * (usual / misfit).clamp_max(1)).nan_to_num()


def misfits(squares: Tensor, near: Tensor) -> Tensor:
    """Each row's mean of `[n, d]` squares, each over its reading's typical square in near rows: `[n]`."""
    typical = squares[near.nonzero()[-128:, 0]]
    units = typical.median(0).values
    units = units.where(units > _EXACT, typical.mean(0))
    return squares @ (1 / units).where(units > _EXACT, 0.0) / len(units)


def tempered(misfit: Tensor, near: Tensor) -> Tensor:
    """`[n]` weights: 1 for an ordinary near row, and the inverse of its misfit for a worse one."""
    return (1.5 * misfit[near].median().clamp_min(1e-300) / misfit).clamp_max(1).nan_to_num()


def _newton_step(
    values: Tensor, target: Tensor, eta: Tensor, weights: Tensor, noise: NormalNoise
) -> tuple[Tensor, Tensor]:
    """The `[F, d]` coefficients after a Newton step from `eta`, and their `[d or 1, F, F]` information."""
    weighted, (mean, variance), size = values * weights[:, None], noise.moments(eta), values.shape[1]
    if noise.is_normal:
        information, moments = (weighted.T @ values)[None], (weighted.T @ target)[None]
    else:
        information = (variance.T @ (weighted[:, :, None] * values[:, None]).flatten(1)).view(-1, size, size)
        # The bound keeps a count that is far above its mean from throwing the step out.
        working = (variance * eta).add_((target - mean).minimum(20 * variance + 1))
        moments = (working.T @ weighted)[:, :, None]
    ridge = 1e-13 * information.diagonal(0, 1, 2) + (1e-200 if noise.is_normal else 1e-3 * weights.mean())
    information = information + torch.diag_embed(ridge)
    solved = torch.linalg.solve(information, moments)
    return solved[0] if noise.is_normal else solved[:, :, 0].T, information
