"""The chance that a run succeeds, from few rows."""

import torch
from torch import Tensor

from torchvbsl.emulators.gaussian_process.kernel import Kernel
from torchvbsl.emulators.polynomial.validity import Validity
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule

_MOST_ROWS, _MOST_BUMPS = 2000, 24
_LEAST_CHANCE = 0.25
_FARTHEST = 6.0
"""The distance, in sds of the region, at which the linear term levels off, so far failures cannot tilt it."""


class Failures(TensorModule):
    """A logistic regression on θ and on bumps around the nearest failed runs."""

    def __init__(self, kernel: Kernel, theta: Tensor, valid: Tensor) -> None:
        super().__init__()
        self._kernel, z = kernel, kernel.whiten(theta)
        failed = z[~valid]
        self._centres = failed[failed.norm(dim=1).argsort()[:_MOST_BUMPS]]
        self._validity, self._places, self._valid = Validity(valid, self._features(theta)), z, valid

    @classmethod
    def of(cls, rows: Rows, kernel: Kernel) -> "Failures | None":
        """The regression on the latest runs, or None if none of them has failed."""
        theta, valid = rows.theta[-_MOST_ROWS:], rows.valid[-_MOST_ROWS:]
        return None if valid.all() else cls(kernel, theta, valid)

    def forward(self, theta: Tensor) -> Tensor:
        """The log chances of success: `[B, q]` to `[B]`."""
        return self._validity.log_chance(self._features(theta))

    def deviation(self, theta: Tensor) -> Tensor:
        """A `[B]` draw of the chance's relative error, from how the nearest run's outcome departs from it.

        This reveals a sharp edge that the regression has blurred.
        """
        nearest = torch.cdist(self._kernel.whiten(theta), self._places).argmin(1)
        return (self._valid[nearest] / self(theta).exp().clamp_min(_LEAST_CHANCE)) - 1

    def _features(self, theta: Tensor) -> Tensor:
        z = self._kernel.whiten(theta)
        bumps = (-torch.cdist(z, self._centres).square() / z.shape[1]).exp() / len(self._centres) ** 0.5
        linear = z * (_FARTHEST / z.norm(dim=1, keepdim=True)).clamp_max(1)
        return torch.cat([torch.ones_like(z[:, :1]), linear, bumps], 1)
