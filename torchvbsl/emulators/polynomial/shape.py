"""How the covariance changes shape: in whitened summaries it is `exp(A)`, with `A` linear in the basis."""

import torch
from torch import Tensor

from torchvbsl.devices import possibly
from torchvbsl.emulators.polynomial.shrinkage import Shrinkage
from torchvbsl.emulators.tensors import TensorModule, module_list

_SCORING_STEPS = 5
_MOST_TERMS = 14
_NUMBERS_A_BLOCK = 2**19
_LARGEST_NORM = 5.0


class Shape(TensorModule):
    """The matrix `A`, by Fisher scoring. The first `inner` axes are those where change is likeliest.

    Each basis function's matrix is shrunk in three parts: among the inner axes, between them and the outer
    ones, and among the outer ones. A change of variance that all outer axes share is shrunk separately.
    """

    def __init__(self, whitened: Tensor, values: Tensor, groups: Tensor, inner: int) -> None:
        super().__init__()
        rows, dim = whitened.shape
        self.inner = inner
        outer = dim - inner
        self.freedoms = [inner * (inner + 1) / 2, inner * outer, outer * (outer + 1) / 2]
        is_outer = (torch.arange(dim, device=values.device) >= inner).long()
        self._part = is_outer[:, None] + is_outer[None]
        self._matrices = whitened.new_zeros(values.shape[1], dim, dim)
        self._active = groups.new_zeros(0)
        self._size = dim
        self.noises = whitened.new_zeros(3, values.shape[1])
        """The expected squared norm of the sampling noise, for each part and each basis function."""
        # Single precision halves the time, and its error is far below the sampling noise.
        whitened, values = whitened.float(), values.float()
        residuals = whitened
        for step in range(_SCORING_STEPS):
            previous = self._matrices
            update = self._score(residuals, values)
            # Scoring overshoots where the variance is many times its present estimate.
            update /= torch.linalg.matrix_norm(update).square().sum().div(dim).sqrt().clamp_min(1)
            self._set(self._shrunk(previous + update, residuals, values, groups))
            change = float((self._matrices - previous).square().sum())
            if (step == 0 and len(self._active) <= 1) or change < 0.002 + 0.2 * dim**2 / rows:
                break
            residuals = self.whiten(whitened, values)

    def whiten(self, residuals: Tensor, values: Tensor) -> Tensor:
        """Multiplies each row of `[B, d]` residuals by `exp(-A / 2)`, through its power series."""
        if not len(self._active):
            return residuals
        size, count = self._size, len(self._active)
        stacked = self._matrices[self._active, :size, :size].reshape(count * size, size).to(residuals.dtype)
        weights = self._bounded(values) / -2
        blocks = []
        rows = max(64, _NUMBERS_A_BLOCK // (count * size))
        for block, weight in zip(residuals[:, :size].split(rows), weights.split(rows), strict=True):
            total = term = block
            small = 1e-8 * block.detach().square().sum()
            for order in range(1, _MOST_TERMS):
                term = (weight[:, :, None] * term[:, None]).flatten(1) @ stacked / order
                total = total + term
                if not possibly(~(term.detach().square().sum() < small)):
                    break
            blocks.append(total)
        return torch.cat([torch.cat(blocks), residuals[:, size:]], 1)

    def colour(self, whitened: Tensor, values: Tensor) -> Tensor:
        """The inverse of `whiten`, since `A` is linear in the basis `values`."""
        return self.whiten(whitened, -values)

    def log_det(self, values: Tensor) -> Tensor:
        return self._bounded(values) @ self._traces

    def _bounded(self, values: Tensor) -> Tensor:
        """The basis functions in use, scaled back where `A` would be too large for the series."""
        weights = values[:, self._active]
        norm = (
            ((weights @ self._overlaps.to(weights.dtype)) * weights).sum(1, keepdim=True).clamp_min(0).sqrt()
        )
        return weights / (norm / (_LARGEST_NORM * self._spread)).clamp_min(1)

    def _set(self, matrices: Tensor) -> None:
        """Stores the matrices, and notes which functions and axes they use, so that zeros cost nothing."""
        self._matrices = matrices
        varying = matrices[1:]
        if not varying.any():  # The whitening has already fitted the constant.
            self._matrices = matrices = torch.zeros_like(matrices)
        elif not varying[:, self.inner :].any():
            self._matrices = matrices = matrices * (self._part == 0)
        self._active = matrices.flatten(1).any(1).nonzero().flatten()
        self._size = len(self._part) if matrices[:, self.inner :].any() else self.inner
        active = matrices[self._active]
        self._traces = active.diagonal(dim1=1, dim2=2).sum(1)
        self._overlaps = active.flatten(1) @ active.flatten(1).T
        # The ratio of Frobenius to spectral norm says over how many axes the change is spread.
        square = (active @ active)[:, : self._size, : self._size].sum(0)
        self._spread = 1.0
        if len(active):
            self._spread = float((square.trace() / torch.linalg.eigvalsh(square)[-1]).sqrt())

    def _score(self, residuals: Tensor, values: Tensor) -> Tensor:
        """The `[C, d, d]` scoring step: the mean of each function times `e eᵀ - I`, for residuals `e`."""
        (rows, dim), count = residuals.shape, values.shape[1]
        total = self._matrices.new_zeros(count * dim, dim)
        block = max(64, _NUMBERS_A_BLOCK // (count * dim))
        for e, weight in zip(residuals.split(block), values.split(block), strict=True):
            total += (weight[:, :, None] * e[:, None]).flatten(1).T @ e
        identity = torch.eye(dim).to(total)
        return total.view(count, dim, dim) / rows - values.mean(0)[:, None, None] * identity

    def _shrunk(self, matrices: Tensor, residuals: Tensor, values: Tensor, groups: Tensor) -> Tensor:
        inner = residuals[:, : self.inner].square().sum(1)
        outer = residuals[:, self.inner :].square().sum(1)
        sizes = self.inner, residuals.shape[1] - self.inner
        norms = [inner * (inner - 2) + sizes[0], 2 * inner * outer, outer * (outer - 2) + sizes[1]]
        self.noises = (torch.stack(norms) @ values.square()).double() / len(values) ** 2
        is_outer = (self._part.diagonal() == 2).to(matrices.dtype)
        shared = matrices.diagonal(dim1=1, dim2=2) @ is_outer / max(sizes[1], 1)
        shared_noise = ((outer / max(sizes[1], 1) - 1).square() @ values.square()) / len(values) ** 2
        kept = shared * Shrinkage(shared.square() / shared_noise, 1, groups).factor
        matrices = matrices - shared[:, None, None] * is_outer.diag()
        self.shrinkages = module_list(
            Shrinkage((matrices.square() * (self._part == part)).sum((1, 2)) / noise, max(freedom, 1), groups)
            for part, (noise, freedom) in enumerate(zip(self.noises, self.freedoms, strict=True))
        )
        factors = torch.stack([s.factor for s in self.shrinkages], 1)[:, self._part]
        return matrices * factors + kept[:, None, None] * is_outer.diag()
