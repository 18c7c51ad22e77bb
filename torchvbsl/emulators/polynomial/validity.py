"""The chance that a simulation is valid, logistic in the basis."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchvbsl.emulators.polynomial.basis import Basis
from torchvbsl.emulators.region import Region
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule


class Validity(TensorModule):
    """A ridge logistic regression of whether each simulation was valid."""

    def __init__(self, valid: Tensor, values: Tensor) -> None:
        """`valid` is `[n]`, and `values` is the `[n, C]` basis, with a constant first."""
        super().__init__()
        outcome = valid.to(values.dtype)
        # The faint ridge rounds off a sharp edge, over about a tenth of an sd, however many the rows.
        ridge = values.new_full((values.shape[1],), 0.02 + 3e-4 * len(values))
        ridge[0] = 0.02
        self.coefficients, self.covariance = _logistic(outcome, values, ridge)

    def log_chance(self, values: Tensor) -> Tensor:
        return logsigmoid(values @ self.coefficients)


class ValidityOfRows(TensorModule):
    """The log chance of a valid result near the posterior, `[..., q]` to `[...]`, with a basis of its own."""

    def __init__(self, theta: Tensor, valid: Tensor, region: Region) -> None:
        super().__init__()
        self._basis = Basis(theta, region, max(1 + region.dim, min(len(theta) / 50, 150)))
        self._validity = Validity(valid, self._basis.pop_values())

    @classmethod
    def of(cls, rows: Rows) -> "ValidityOfRows | None":
        """The regression on the near rows, or None if none of them has failed."""
        valid = rows.valid[rows.near]
        return None if valid.all() else cls(rows.theta[rows.near], valid, rows.region)

    def forward(self, theta: Tensor) -> Tensor:
        return self._validity.log_chance(self._basis(theta.flatten(0, -2))).view(theta.shape[:-1])


def _logistic(outcome: Tensor, values: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients of a ridge logistic regression and their covariance, by damped Newton steps."""

    def objective(coefficients: Tensor) -> Tensor:
        fit = logsigmoid((2 * outcome - 1) * (values @ coefficients)).sum()
        return fit - 0.5 * ridge @ coefficients.square()

    coefficients = torch.zeros_like(ridge)
    for _ in range(40):
        chance = (values @ coefficients).sigmoid()
        slope = values.T @ (outcome - chance) - ridge * coefficients
        information = values.T @ (values * (chance * (1 - chance))[:, None]) + ridge.diag()
        step = torch.linalg.solve(information, slope)
        if step @ slope < 1e-3:
            break
        present = objective(coefficients)
        while objective(coefficients + step) < present and step.abs().max() > 1e-8:
            step /= 2
        coefficients = coefficients + step
    return coefficients, torch.linalg.inv(information)
