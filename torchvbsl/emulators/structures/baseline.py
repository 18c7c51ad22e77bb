"""The part of a factor's level and log scale that is a regression, and so is fitted by Newton's method.

It is linear in the context, with slopes that are quadratic in θ. What θ adds to one factor is slight beside
the noise of a gradient step, yet the posterior rests on its sum over all factors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.emulators.neural.networks import MEMBERS
from torchvbsl.emulators.tensors import TensorModule

_MOST_COEFFICIENTS = 640
_EXAMPLES_A_COEFFICIENT = 40
_CURVATURE_EXAMPLES = 20_000
_RIDGE = 20.0
"""The strength of the ridge, as a number of examples."""


class Baseline(TensorModule):
    """The regression. Its `[MEMBERS, 2, 1 + F, K]` `coefficients` weigh `K` functions of θ.

    For the level and for the log scale, they give a constant and a slope on each of `F` context features.
    """

    def __init__(self, inputs: int, dim: int, context: int, parts: list[list[int]], examples: int) -> None:
        """There are `inputs` functions of θ, of which the first `dim` are the whitened coordinates.

        The level and the log scale each depend on the features of the `context` in one of the `parts`.
        """
        super().__init__()
        room = (
            min(_MOST_COEFFICIENTS, examples / _EXAMPLES_A_COEFFICIENT) / (1 + max(map(len, parts)))
            - 1
            - inputs
        )
        pairs, self._parts = (
            torch.triu_indices(dim, dim, device="cpu"),
            [[0, *(1 + j for j in part)] for part in parts],
        )
        self._pairs = pairs if pairs.shape[1] <= room else pairs[:, (pairs[0] == pairs[1]) & (dim <= room)]
        size = 1 + inputs + self._pairs.shape[1]
        self.coefficients = torch.zeros(MEMBERS, 2, 1 + context, size, dtype=torch.float32, device="cpu")

    def forward(self, z: Tensor) -> Tensor:
        """The constants and the slopes at each θ: `[..., inputs]` to `[MEMBERS, 2, 1 + F, ...]`."""
        return torch.tensordot(self.coefficients, self._basis(z).movedim(-1, 0), 1)

    def at(self, z: Tensor, context: Tensor) -> Tensor:
        """Each example's level and log scale: `[N, inputs]` and `[N, F]` to `[MEMBERS, 2, N]`."""
        basis, parts = (
            self._basis(z),
            zip(self.coefficients.unbind(1), self._parts, self._designs(context), strict=True),
        )
        return torch.stack([_predicted(own[:, part], basis, x) for own, part, x in parts], 1)

    def improve(
        self, z: Tensor, context: Tensor, weights: Tensor, log_density: Callable[[Tensor], Tensor], steps: int
    ) -> None:
        """Takes Newton steps on the weighted sum of `log_density`, from a change `[1, 2, N]` to `[M, N]`.

        All members get the same step, since they differ only by noise and their mean is what counts.
        """
        basis, designs, weights = self._basis(z), self._designs(context), weights / weights.mean()
        change = z.new_zeros(1, 2, len(z))
        for _ in range(steps):
            with torch.enable_grad():
                point = change.clone().requires_grad_()
                values = log_density(point).mean(0)
                slopes = torch.autograd.grad(values.sum(), point)[0][0].nan_to_num_().clamp_(-1e4, 1e4)
            updates = [
                _newton_step(basis, x, slope, weights)[None] for x, slope in zip(designs, slopes, strict=True)
            ]
            direction = torch.stack(
                [_predicted(u, basis, x) for u, x in zip(updates, designs, strict=True)], 1
            )
            gains = (
                ((log_density(change + t * direction).mean(0) - values) @ weights, t)
                for t in (1.0, 0.3, 0.05)
            )
            length = next((t for gain, t in gains if gain > 0), 0.0)
            change, self.coefficients = change + length * direction, self.coefficients.clone()
            for part, update in enumerate(updates):
                self.coefficients[:, part, self._parts[part]] += length * update

    def _basis(self, z: Tensor) -> Tensor:
        products = z[..., self._pairs[0]] * z[..., self._pairs[1]]
        return torch.cat([torch.ones_like(z[..., :1]), z, (products / 2).clamp(-8, 8)], -1)

    def _designs(self, context: Tensor) -> list[Tensor]:
        padded = torch.cat([torch.ones_like(context[:, :1]), context], 1)
        return [padded[:, part] for part in self._parts]


def _predicted(coefficients: Tensor, basis: Tensor, x: Tensor) -> Tensor:
    """The regression's `[M, N]` values, from `[M, F, K]` coefficients."""
    return torch.stack([((x @ matrix) * basis).sum(1) for matrix in coefficients])


def _newton_step(basis: Tensor, x: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
    """An `[F, K]` step, with the scores' outer product as the information (Berndt and others 1974).

    Each feature's part of the step is shrunk by James and Stein's rule, so that noise alone moves nothing.
    """
    stride, squares = 1 + len(x) // _CURVATURE_EXAMPLES, slopes.square() * weights
    design = (x[::stride, :, None] * basis[::stride, None]).flatten(1) * squares[::stride, None].sqrt()
    information = stride * (design.T @ design).double()
    ridge = _RIDGE * squares.mean() + 1e-4 * information.diagonal() + 1e-12
    factor = torch.linalg.cholesky(information + ridge.diag())
    score = (x.T @ (basis * (slopes * weights)[:, None])).double()
    whitened = torch.linalg.solve_triangular(factor, score.view(-1, 1), upper=False).view_as(score)
    whitened *= (1 - 1.3 / whitened.square().mean(1, True)).clamp_min(0).nan_to_num()
    return torch.linalg.solve_triangular(factor.T, whitened.view(-1, 1), upper=True).view_as(score).float()
