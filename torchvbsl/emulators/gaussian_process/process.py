"""A Gaussian process of many outputs with one kernel, whose variance is set by its leave-one-out errors.

    z(θ) ~ N(k(θ)ᵀ K⁻¹ Z, s(θ) Σ),    s(θ) = k(θ, θ) + nugget - k(θ)ᵀ K⁻¹ k(θ)

`Z` holds the rows' outputs, `K` is the kernel among the rows, and `k(θ)` that between them and θ. `Σ` is the
covariance of the near rows' leave-one-out errors, each divided by the root of its own `s`. So the outputs'
errors are as large, and as correlated, as they were found to be (Conti and O'Hagan 2010).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.emulators.gaussian_process.kernel import Kernel, Points
from torchvbsl.emulators.gaussian_process.outputs import held_out_covariance, principal_axes
from torchvbsl.emulators.tensors import TensorModule

_SMOOTHINGS = (1.0, 0.15, 8.0, 60.0, 1e4)
"""The multiples of the nugget among which each component of a random simulator chooses."""
_LEAST_SIGNAL = 2.0
"""The ratio of variance to noise above which a component of a random simulator shapes the kernel."""
_MOST_COMPONENTS = 24
_MOST_ROWS_FOR_THE_KERNEL = 320


def leave_one_out(factor: Tensor, near: int) -> tuple[Tensor, Tensor]:
    """The map from outputs to the last `near` rows' leave-one-out errors, and those errors' variances."""
    precision = torch.cholesky_inverse(factor)
    variances = 1 / precision.diagonal()[-near:]
    return precision[-near:] * variances[:, None], variances


class Process(TensorModule):
    """The fitted process. Its `r` components are the principal axes of its errors, the columns of `axes`."""

    def __init__(
        self,
        kernel: Kernel,
        theta: Tensor,
        outputs: Tensor,
        errors: Tensor,
        noise: float,
        interpolates: bool,
        poll: Callable[[], None],
    ) -> None:
        """The rows run from far to near. `errors` is a first guess at the errors of the last, near rows.

        Each of the `[n, r]` centred `outputs` is seen through noise of variance `noise`.
        """
        super().__init__()
        self.kernel, self.interpolates, near = kernel, interpolates, len(errors)
        identity = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
        variances, axes = principal_axes(noise * identity + held_out_covariance(errors), 1e-10)
        whitened = outputs @ (axes / variances.sqrt())
        signals, rotation = principal_axes(whitened[-near:].T @ whitened[-near:] / near)
        components = whitened @ rotation
        count = _MOST_COMPONENTS if interpolates else max(1, int((signals > _LEAST_SIGNAL).sum()))
        some = slice(-_MOST_ROWS_FOR_THE_KERNEL, None)
        kernel.fit(theta[some], components[some, :count], near, poll)

        points = kernel.points(theta)
        self._linear, self._scaled, self._amplitude, self._nugget = points
        factor = kernel.factor(points)
        self._whitener = torch.linalg.solve_triangular(
            factor, torch.eye(len(factor)).to(factor), upper=False
        ).T
        weights, errors, scales = self._smoothed(components, factor, near)
        self._usual_scale, self._highest_scale = scales.mean(), scales.quantile(0.9)
        back = rotation.T @ (axes * variances.sqrt()).T
        errors = errors @ back / self._calibrated(scales)[:, None].sqrt()
        self.variances, self.axes = principal_axes(held_out_covariance(errors))
        self._weights = weights @ back @ self.axes
        self.residuals = errors @ self.axes / self.variances.sqrt()
        """The `[near, r]` standardised leave-one-out errors of the near rows."""

    def forward(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The components' predictive means and variances: `[B, q]` to two of `[B, r]`."""
        points = self.kernel.points(theta)
        cross = self.kernel(points, self._points)
        own = (self.kernel.diagonal(points) - (cross @ self._whitener).square().sum(1)).clamp_min(0)
        return cross @ self._weights, self._calibrated(own + points.nugget)[:, None] * self.variances

    def covariance(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The `[B, B]` covariance of the means' errors and the `[B]` nuggets, in units of `variances`."""
        points = self.kernel.points(theta)
        known = self.kernel(points, self._points) @ self._whitener
        unit = 1.0 if self.interpolates else self._usual_scale
        return (self.kernel(points, points) - known @ known.T) / unit, points.nugget / unit

    @property
    def _points(self) -> Points:
        return Points(self._linear, self._scaled, self._amplitude, self._nugget)

    def _calibrated(self, scales: Tensor) -> Tensor:
        """The scales `s(θ)`, held level among a random simulator's rows, whose layout is not its noise."""
        return scales if self.interpolates else (scales / self._highest_scale).clamp_min(1)

    def _smoothed(self, components: Tensor, factor: Tensor, near: int) -> tuple[Tensor, Tensor, Tensor]:
        """The weights and near errors at each component's likeliest nugget, and the errors' scales."""
        others = () if self.interpolates else _SMOOTHINGS[1:]
        weights, errors, scales, misfits = [], [], [], []
        for each in (factor, *(self.kernel.factor(self._points, nuggets) for nuggets in others)):
            operator, variances = leave_one_out(each, near)
            weights.append(torch.cholesky_solve(components, each))
            errors.append(operator @ components)
            scales.append(variances)
            squares = torch.linalg.solve_triangular(each, components, upper=False)[-near:].square().sum(0)
            misfits.append(near * squares.log() / 2 + each.diagonal()[-near:].log().sum())
        best, columns = (
            torch.stack(misfits).argmin(0),
            torch.arange(components.shape[1], device=factor.device),
        )
        return torch.stack(weights)[best, :, columns].T, torch.stack(errors)[best, :, columns].T, scales[0]
