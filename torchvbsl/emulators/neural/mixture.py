"""A mixture density whose every part is a small network.

    e = T(θ) (y - m(θ, y)) / σ(θ, y),    e ~ Σ_k w_k(θ) t(μ_k(θ), L_k, τ_k(θ))

`y` is the summaries in soft units. Each entry of `m` and `σ` sees only the summaries before its own.
Component `k` is a Student's t for `L_k e`, with location `μ_k` and scales `τ_k`. `T` and each `L_k` are
triangular with a unit diagonal. The components share `e`, so Gaussian summaries pay little for them.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from torchvbsl.emulators.neural.networks import MEMBERS, Autoregressive, Networks, standard_normals, uniforms
from torchvbsl.emulators.tensors import TensorModule

_FREEDOM_A_SUMMARY = 50
"""Slightly heavy tails keep an outlier from ruling a step. Heavier ones would blur what a variance says."""
_MOST_FOR_VARYING_CORRELATION = 12
_HISTORY_WIDTH = 32


class MixtureNetwork(TensorModule):
    """The mixture above. Inputs `z`, `[MEMBERS, inputs, ...]`, and `y`, `[MEMBERS, d, ...]`, broadcast."""

    def __init__(self, inputs: int, dim: int, count: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.identity = identity = torch.eye(dim, dtype=torch.float32, device="cpu")
        pairs = torch.tril_indices(dim, dim, -1, device="cpu")
        self.pairs = pairs[:, : None if dim <= _MOST_FOR_VARYING_CORRELATION else 0]
        self.lower = torch.ones_like(identity).tril(-1)
        self.sizes = [1, dim, dim, self.pairs.shape[1], count, count * dim, count * dim]
        self.networks = Networks(inputs, sum(self.sizes), width, generator)
        self.history = Autoregressive(inputs, dim, _HISTORY_WIDTH, generator) if dim > 1 else None
        self.freedom = freedom = _FREEDOM_A_SUMMARY * dim
        self.log_constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2)
        self.log_constant -= dim / 2 * math.log(math.pi * freedom)
        self.shared_factor = nn.Parameter(identity.new_zeros(MEMBERS, 1, dim, dim))
        self.factors = nn.Parameter(identity.new_zeros(MEMBERS, count, dim, dim))
        self.shifts = nn.Parameter(standard_normals((MEMBERS, count * dim, 1), generator) * 0.5 / dim**0.5)

    def forward(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, and the logit of the chance of a valid result."""
        count, dim = self.factors.shape[1:3]
        logit, mean, log_sd, coupling, logits, shifts, log_scales = self._outputs(z)
        residual, log_sd = self._residual(z, y, mean, log_sd, coupling)
        e = residual / log_sd.exp()
        # One product gives every component's triangular mix of `e`.
        mixed = self.shifts.baddbmm(self._mixes().flatten(1, 2), e.flatten(2)).unflatten(2, e.shape[2:])
        log_precisions = hardtanh(-0.5 * log_scales, -4, 6)
        whitened = mixed.sub(shifts, alpha=0.5) * log_precisions.exp()
        distance = (whitened * whitened).unflatten(1, (count, dim)).sum(2)
        terms = logits.log_softmax(1) + log_precisions.unflatten(1, (count, dim)).sum(2)
        terms = terms.sub((distance / self.freedom).log1p(), alpha=0.5 * (self.freedom + dim))
        return terms.logsumexp(1) - log_sd.sum(1) + self.log_constant, 2 + 3 * logit[:, 0]

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Draws `y` once from each member: `[MEMBERS, inputs, B]` to `[MEMBERS, d, B]`."""
        (count, dim), size = self.factors.shape[1:3], z.shape[2]
        _, mean, log_sd, coupling, logits, shifts, log_scales = self._outputs(z)
        stretch = standard_normals((self.freedom, size), generator).square().mean(0).rsqrt()
        whitened = (standard_normals(shifts.shape, generator) * stretch).to(z.device)
        mixed = whitened * (-hardtanh(-0.5 * log_scales, -4, 6)).exp() + shifts / 2 - self.shifts
        of_each = torch.linalg.solve_triangular(self._mixes(), mixed.unflatten(1, (count, dim)), upper=False)
        chosen = (logits - (-uniforms(logits, generator).log()).log()).argmax(1)
        e, y = of_each.take_along_dim(chosen[:, None, None], 1)[:, 0], torch.zeros_like(mean)
        for j in range(dim):
            residual, own_log_sd = self._residual(z, y, mean, log_sd, coupling)
            y[:, j] = (e * own_log_sd.exp() - residual)[:, j]
        return y

    def _outputs(self, z: Tensor) -> list[Tensor]:
        return self.networks(z.flatten(2)).unflatten(2, z.shape[2:]).split(self.sizes, 1)

    def _mixes(self) -> Tensor:
        """The `[MEMBERS, count, d, d]` matrices `L_k`."""
        return self.identity.addcmul(self.shared_factor.add(self.factors, alpha=0.5), self.lower)

    def _residual(
        self, z: Tensor, y: Tensor, mean: Tensor, log_sd: Tensor, coupling: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual `T (y - m)`, and `log σ`."""
        if self.history is not None:
            shape = [max(sizes) for sizes in zip(z.shape[2:], y.shape[2:], strict=True)]
            both = torch.cat([part.expand(-1, -1, *shape) for part in (z, y)], 1)
            moves, stretches = self.history(both.flatten(2)).unflatten(2, shape).chunk(2, 1)
            mean, log_sd = mean + moves, log_sd + stretches
        residual = y - mean
        if coupling.shape[1]:
            pulls = coupling * residual.index_select(1, self.pairs[1])
            residual = residual.index_add(1, self.pairs[0], pulls, alpha=0.3)
        return residual, hardtanh(log_sd, -9, 4)
