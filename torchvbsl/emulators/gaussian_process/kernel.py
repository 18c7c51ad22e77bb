"""The covariance that all outputs share, and the fit of its hyperparameters.

    k(θ, θ') = linear + quadratic + cubic + a(θ) a(θ') Matérn(|x - x'|)

`x` holds θ in both coordinates, with a length scale for each. The amplitude `a` and the nugget, each row's
independent variance, grow with the distance from the posterior, as the remainder of a Taylor series does. So
the rows themselves decide how much a far row counts. See Rasmussen and Williams (2006), chapters 4 and 5.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region
from torchvbsl.emulators.tensors import TensorModule


class _Weights(NamedTuple):
    """The hyperparameters beside the length scales. All but the two powers are logs of variances."""

    linear: Any
    linear_in_users_units: Any
    quadratic: Any
    cubic: Any
    rough: Any
    smooth: Any
    nugget: Any
    far_nugget: Any
    amplitude_power: Any
    nugget_power: Any


_USUAL = _Weights(0.0, -1.0, -2.0, -4.0, -5.0, -2.0, -5.0, -7.0, 0.5, 1.5)
_PRIOR_SDS = _Weights(2.0, 4.0, 4.0, 4.0, 5.0, 4.0, 8.0, 6.0, 0.5, 1.0)
_BOUNDS = [(-30.0, 12.0)] * 8 + [(0.0, 2.0), (0.0, 4.0)]
_SD_OF_ALL_LENGTHS, _SD_OF_EACH_LENGTH = 1.5, 1.0
_OUTPUTS_WORTH = 2.0
"""The outputs move together, so their likelihood counts as that of only this many independent outputs."""
_WEIGHT_OF_FAR_ROWS = 0.15
_JITTER = 1e-11
_EVALUATIONS = 30


class Points(NamedTuple):
    """Parameters as the kernel sees them."""

    linear: Tensor
    scaled: Tensor
    amplitude: Tensor
    nugget: Tensor


class Kernel(TensorModule):
    """The kernel above. Its `hyperparameters` are the `_Weights`, then the logs of inverse length scales."""

    def __init__(self, near: Tensor, region: Region, coordinates: Tensor, columns: Tensor) -> None:
        """`near` is `[n, q]` θ. The simulator reads the unconstrained `coordinates`, as its `columns`."""
        super().__init__()
        axes, lengths, _ = torch.linalg.svd(region.scale[coordinates], full_matrices=False)
        self._coordinates, self._columns = coordinates, region.dim + columns
        self._loc, self._whitener = region.loc[coordinates], axes / lengths
        low, self._middle, high = near[:, self._columns].quantile(near.new_tensor([0.1, 0.5, 0.9]), dim=0)
        self._width = ((high - low) / 2).where(high > low, 1.0)
        self.hyperparameters = near.new_tensor([*_USUAL, *[-0.5] * (len(coordinates) + len(columns))])

    def whiten(self, theta: Tensor) -> Tensor:
        """The unconstrained coordinates of `[B, q]` θ that the simulator reads, whitened by the region."""
        return (theta[:, self._coordinates] - self._loc) @ self._whitener

    def points(self, theta: Tensor) -> Points:
        z, users = self.whiten(theta), (theta[:, self._columns] - self._middle) / self._width
        weights, lengths = self._weights(), self.hyperparameters[len(_USUAL) :]
        distance, unit = z.square().mean(1).log1p(), z.shape[1] ** -0.5
        linear = [
            torch.cat([z * unit, torch.ones_like(z[:, :1])], 1) * (weights.linear / 2).exp(),
            users * (unit * (weights.linear_in_users_units / 2).exp()),
        ]
        return Points(
            torch.cat(linear, 1),
            torch.cat([z, users], 1) * (unit * lengths.exp()),
            (weights.amplitude_power * distance).exp(),
            weights.nugget.exp() + (weights.far_nugget + weights.nugget_power * distance).exp(),
        )

    def forward(self, one: Points, other: Points) -> Tensor:
        """The `[A, B]` covariance between two sets of points, without the nugget."""
        weights, products = self._weights(), one.scaled @ other.scaled.T
        squares = torch.add(one.scaled.square().sum(1, True), products, alpha=-2) + other.scaled.square().sum(
            1
        )
        r = squares.clamp(1e-20, 1e4).sqrt()
        # The Matérn kernels of orders 3/2 and 7/2 share their exponential. The first follows kinks.
        rough, smooth = weights.rough.exp(), weights.smooth.exp()
        both, one_r = rough + smooth, torch.addcmul(0.4 * smooth, r, smooth / 15)
        matern = torch.addcmul(both, r, torch.addcmul(both, r, one_r)) * r.neg().exp()
        powers = products.square() * torch.addcmul(weights.quadratic.exp(), products, weights.cubic.exp())
        curved = torch.addcmul(powers, matern, one.amplitude.outer(other.amplitude))
        return torch.addmm(curved, one.linear, other.linear.T)

    def diagonal(self, points: Points) -> Tensor:
        weights, squares = self._weights(), points.scaled.square().sum(1)
        return (
            points.linear.square().sum(1)
            + squares.square() * (weights.quadratic.exp() + weights.cubic.exp() * squares)
            + points.amplitude.square() * (weights.rough.exp() + weights.smooth.exp())
        )

    def factor(self, points: Points, nuggets: float = 1.0) -> Tensor:
        """The Cholesky factor of the rows' covariance, with the nugget multiplied by `nuggets`."""
        covariance, jitter = self(points, points), _JITTER
        while True:
            diagonal = nuggets * points.nugget + jitter * covariance.diagonal()
            factor, failed = torch.linalg.cholesky_ex(covariance + diagonal.diag())
            if not failed or jitter > 1:
                return factor
            jitter *= 100

    def start_from(self, hyperparameters: Tensor | None) -> None:
        if hyperparameters is not None and hyperparameters.shape == self.hyperparameters.shape:
            self.hyperparameters = hyperparameters

    def fit(self, theta: Tensor, outputs: Tensor, near: int, poll: Callable[[], None]) -> None:
        """Maximises the penalised likelihood of `[n, k]` outputs, whose last `near` rows weigh most.

        The rows run from far to near, so the Cholesky factor gives each one's density given the farther ones.
        """
        from scipy.optimize import minimize  # SciPy is slow to import.

        shares = theta.new_full((len(theta),), _WEIGHT_OF_FAR_ROWS)
        shares[-near:] = 1

        def loss_and_slope(values: Any) -> tuple[float, Any]:
            poll()
            with torch.enable_grad():
                self.hyperparameters = theta.new_tensor(values).requires_grad_()
                factor = self.factor(self.points(theta))
                squares = torch.linalg.solve_triangular(factor, outputs, upper=False).square().sum(1)
                misfit = (
                    shares.sum() * (shares @ squares + 1e-200).log() / 2 + shares @ factor.diagonal().log()
                )
                loss = (_OUTPUTS_WORTH * misfit + self._penalty()) / shares.sum()
                (slope,) = torch.autograd.grad(loss, self.hyperparameters)
            return float(loss.detach().nan_to_num(math.inf)), slope.nan_to_num().cpu().numpy()

        start = self.hyperparameters.cpu().numpy()
        bounds = _BOUNDS + [(-7.0, 4.0)] * (len(start) - len(_BOUNDS))
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-5}
        found = minimize(loss_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        self.hyperparameters = theta.new_tensor(found.x)

    def _weights(self) -> _Weights:
        return _Weights(*self.hyperparameters[: len(_USUAL)].unbind())

    def _penalty(self) -> Tensor:
        """The negative log density of a Gaussian prior on the hyperparameters, but for a constant."""
        weights, lengths = self.hyperparameters[: len(_USUAL)], self.hyperparameters[len(_USUAL) :]
        scores = [
            (weights - weights.new_tensor(_USUAL)) / weights.new_tensor(_PRIOR_SDS),
            lengths.mean()[None] / _SD_OF_ALL_LENGTHS,
            (lengths - lengths.mean()) / _SD_OF_EACH_LENGTH,
        ]
        return torch.cat(scores).square().sum() / 2
