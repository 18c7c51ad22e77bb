"""A Student distribution fitted to points: a proposal whose tails cover what the points missed."""

from typing import NamedTuple

import torch
from torch import Tensor


class Student(NamedTuple):
    """A multivariate Student t distribution, with this location and Cholesky factor of its scale matrix."""

    loc: Tensor
    scale_tril: Tensor

    @property
    def freedom(self) -> int:
        """The degrees of freedom. They grow with the dimension, to keep the radius near a Gaussian's."""
        return 4 + 2 * len(self.loc)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        dim = len(self.loc)
        z = torch.randn(count, dim + self.freedom, dtype=torch.float64, generator=generator, device="cpu")
        z = z[:, :dim] / z[:, dim:].square().mean(1, keepdim=True).sqrt()
        return self.loc + z.to(self.loc.device) @ self.scale_tril.T

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density `[B]` at `[B, p]`, up to a constant."""
        return -(self.freedom + len(self.loc)) / 2 * (self.distance(points) / self.freedom).log1p()

    def distance(self, points: Tensor) -> Tensor:
        """The squared Mahalanobis distance from `loc`: `[B, p]` to `[B]`."""
        whitened = torch.linalg.solve_triangular(self.scale_tril, (points - self.loc).T, upper=False)
        return whitened.square().sum(0)

    def refitted(self, points: Tensor, weights: Tensor, memory: float) -> "Student":
        """A Student at the points' moments. The old scale keeps the share `memory`, to prevent a collapse."""
        weights = weights / weights.sum()
        loc = weights @ points
        # The present whitened coordinates keep the factorisation well conditioned.
        whitened = torch.linalg.solve_triangular(self.scale_tril, (points - loc).T, upper=False)
        covariance = (1 - memory) * (whitened * weights) @ whitened.T + memory * torch.ones_like(loc).diag()
        return Student(loc, self.scale_tril @ torch.linalg.cholesky(covariance))
