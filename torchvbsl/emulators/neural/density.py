"""A mixture density of the summaries, whose every part is a small network.

    e = T(θ) (y - m(θ, y)) / σ(θ, y),    e ~ Σ_k w_k(θ) t(μ_k(θ), L_k, τ_k(θ))

`y` is the summaries in soft units. Each entry of `m` and `σ` sees only the summaries before its own, and `T`
and each `L_k` are triangular. The components share `e`, so Gaussian summaries pay little for them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, logsigmoid

from torchvbsl.arguments import check_count
from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows, log_mean
from torchvbsl.emulators.neural.ensemble import (
    MEMBERS,
    Autoregressive,
    EnsembleEmulator,
    Folds,
    Networks,
    for_members,
    standard_normals,
    train,
)
from torchvbsl.emulators.neural.screening import informative
from torchvbsl.emulators.neural.units import ParameterUnits, SummaryUnits, typical_rows

_FREEDOM_A_SUMMARY = 50.0
"""Slightly heavy tails keep a wild row from ruling a step. Heavier ones would blur what a variance says."""
_MOST_FOR_VARYING_CORRELATION = 12
_MOST_SUMMARIES = 64
UNSCREENED = 20
_ATOM_WIDTH = 0.02
_BATCH = 128
_HISTORY_WIDTH = 40


@dataclass
class Neural(EmulatorSettings):
    """Any shape of summaries, over the whole prior."""

    is_neural = True

    components: int = 5
    width: int = 48

    def __post_init__(self) -> None:
        check_count("emulator.components", self.components)
        check_count("emulator.width", self.width)

    def fit(self, rows: Rows) -> Emulator:
        return DensityEmulator(rows, self)


class DensityEmulator(EnsembleEmulator):
    def __init__(self, rows: Rows, settings: Neural) -> None:
        super().__init__(rows)
        generator, device = rows.generator(), rows.unconstrained.device
        self.columns = torch.arange(len(rows.observed), device=device)
        if len(self.columns) > UNSCREENED:
            self.columns = informative(rows, _MOST_SUMMARIES)
        summaries, resolution = rows.summaries[:, self.columns], rows.resolution[self.columns]
        self._inputs = ParameterUnits(rows)
        self._outputs = SummaryUnits(typical_rows(rows)[:, self.columns], resolution)
        z, valid = self._inputs(rows.unconstrained), rows.valid
        y = self._spread_out(summaries, resolution, generator).nan_to_num()
        self._mixture = _Mixture(z.shape[1], y.shape[1], settings, generator).to(device)
        self._log_jacobian = float(self._outputs.log_slopes(rows.observed[self.columns]).sum())
        self._resolution = rows.resolution
        self._at_an_atom = bool(
            (((rows.summaries == rows.observed).sum(0) > 2) & (rows.resolution == 0)).any()
        )
        self._can_fail = not bool(valid.all())

        def loss(indices: Tensor) -> Tensor:
            log_density, logit = self._mixture(z[indices].mT, y[indices].mT.contiguous())
            if not self._can_fail:
                return -log_density
            return -torch.where(valid[indices], log_density + logsigmoid(logit), logsigmoid(-logit))

        steps = int(min(4000, 18 * math.sqrt(int(rows.near.sum()))))
        train(self._mixture, loss, Folds(rows.near, generator), rows, steps, _BATCH, generator)

    def members(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        z = self._inputs(unconstrained.reshape(-1, unconstrained.shape[-1])).reshape(
            *unconstrained.shape[:-1], -1
        )
        y = self._outputs(summaries[..., self.columns])
        log_density, logit = self._mixture(for_members(z), for_members(y[(None,) * (z.ndim - y.ndim)]))
        log_density += self._log_jacobian
        return log_density + logsigmoid(logit) if self._can_fail else log_density

    @torch.no_grad()
    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """A count's density is averaged over its cell."""
        dim = len(self.observed)
        if len(self.columns) < dim or self._at_an_atom:
            return None
        noise = (
            torch.rand(len(unconstrained), dim, generator=generator, dtype=torch.float64, device="cpu") - 0.5
        )
        summaries = self.observed + self._resolution * noise.to(unconstrained.device)
        values = self.members(unconstrained, summaries) + log_weights
        values += self._outputs.log_slopes(summaries).sum(1) - self._log_jacobian
        value, sampling = log_mean(values.logsumexp(0) - math.log(MEMBERS))
        shared = (5 + dim * (dim + 4)) / self.size
        return value, math.sqrt(sampling**2 + float(values.logsumexp(1).var()) + shared)

    def _spread_out(self, summaries: Tensor, resolution: Tensor, generator: torch.Generator) -> Tensor:
        """In soft units, with counts spread over their cells and atoms blurred, to give both a density."""
        noise = torch.rand(summaries.shape, generator=generator, dtype=torch.float64, device="cpu")
        noise = noise.to(summaries.device) - 0.5
        ordered, order = summaries.sort(0)
        tied = torch.zeros_like(summaries, dtype=torch.bool)
        tied[1:] = ordered[1:] == ordered[:-1]
        atoms = torch.zeros_like(tied).scatter(0, order, tied) & (resolution == 0)
        return self._outputs(summaries + resolution * noise) + (_ATOM_WIDTH * noise * atoms).float()


class _Mixture(nn.Module):
    pairs: Tensor
    lower: Tensor
    identity: Tensor

    def __init__(self, inputs: int, dim: int, settings: Neural, generator: torch.Generator) -> None:
        super().__init__()
        count, identity = settings.components, torch.eye(dim, dtype=torch.float32, device="cpu")
        pairs = torch.tril_indices(dim, dim, -1, device="cpu")
        self.register_buffer("pairs", pairs[:, : None if dim <= _MOST_FOR_VARYING_CORRELATION else 0])
        self.register_buffer("lower", torch.ones_like(identity).tril(-1))
        self.register_buffer("identity", identity)
        self.sizes = [1, dim, dim, self.pairs.shape[1], count, count * dim, count * dim]
        self.networks = Networks(inputs, sum(self.sizes), settings.width, generator)
        self.history = Autoregressive(inputs, dim, _HISTORY_WIDTH, generator) if dim > 1 else None
        self.freedom = freedom = _FREEDOM_A_SUMMARY * dim
        self.log_constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2)
        self.log_constant -= dim / 2 * math.log(math.pi * freedom)
        self.shared_factor = nn.Parameter(identity.new_zeros(MEMBERS, 1, dim, dim))
        self.factors = nn.Parameter(identity.new_zeros(MEMBERS, count, dim, dim))
        self.shifts = nn.Parameter(standard_normals((MEMBERS, count * dim, 1), generator) * 0.5 / dim**0.5)

    def forward(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """From `[MEMBERS, inputs, ...]` and `[MEMBERS, d, ...]`: log density, and logit of validity."""
        count, dim = self.factors.shape[1:3]
        outputs = self.networks(z.flatten(2)).unflatten(2, z.shape[2:])
        logit, mean, log_sd, coupling, logits, shifts, log_scales = outputs.split(self.sizes, 1)
        if self.history is not None:
            shape = torch.broadcast_shapes(z.shape[2:], y.shape[2:])
            both = torch.cat([part.expand(-1, -1, *shape) for part in (z, y)], 1)
            moves, stretches = self.history(both.flatten(2)).unflatten(2, shape).chunk(2, 1)
            mean, log_sd = mean + moves, log_sd + stretches
        residual, log_sd = y - mean, hardtanh(log_sd, -9, 4)
        if coupling.shape[1]:
            pulls = coupling * residual.index_select(1, self.pairs[1])
            residual = residual.index_add(1, self.pairs[0], pulls, alpha=0.3)
        e = residual / log_sd.exp()
        # One product gives every component's triangular mix of `e`.
        factors = self.identity.addcmul(self.shared_factor.add(self.factors, alpha=0.5), self.lower)
        mixed = factors.flatten(1, 2).bmm(e.flatten(2)).add_(self.shifts).unflatten(2, e.shape[2:])
        log_precisions = hardtanh(-0.5 * log_scales, -4, 6)
        whitened = mixed.sub(shifts, alpha=0.5) * log_precisions.exp()
        distance = (whitened * whitened).unflatten(1, (count, dim)).sum(2)
        terms = logits.log_softmax(1) + log_precisions.unflatten(1, (count, dim)).sum(2)
        terms = terms.sub((distance / self.freedom).log1p(), alpha=0.5 * (self.freedom + dim))
        return terms.logsumexp(1) - log_sd.sum(1) + self.log_constant, 2 + 3 * logit[:, 0]
