"""Summaries learned together with their likelihood, an exponential family in them.

    log p(s | θ) = -|φ(θ) - ψ(s)|² / 2 + b(θ) + a term in s alone

The networks learn to pick each row's own θ out of a batch. That needs no density of the data, and holds
however the θ were chosen.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows
from torchvbsl.emulators.neural.ensemble import MEMBERS, EnsembleEmulator, Folds, Networks, for_members, train
from torchvbsl.emulators.neural.features import Features
from torchvbsl.emulators.neural.units import ParameterUnits

_WIDTH = 48
_SPARE_SUMMARIES = 8
_BATCH = 192
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)


@dataclass
class LearnedSummaries(EmulatorSettings):
    """With `then`, that emulator is fitted to one learned summary a parameter."""

    then: EmulatorSettings | None = None

    def fit(self, rows: Rows) -> Emulator:
        learned = LearnedEmulator(rows)
        return learned if self.then is None else _OnLearnedSummaries(rows, learned, self.then)


class LearnedEmulator(EnsembleEmulator):
    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        generator, dim = rows.generator(), rows.region.dim
        self._inputs, self._features = ParameterUnits(rows), Features(rows, generator)
        z, x = self._inputs(rows.unconstrained), self._encode(rows.summaries)
        folds = Folds(rows.near, generator)
        self._critic = _Critic(z.shape[1], x.shape[1], dim, generator).to(z.device)
        self._critic.start_at_regression(z[:, :dim], x, folds, rows.near & rows.valid)

        def loss(indices: Tensor) -> Tensor:
            (place, bias), summary = self._critic.of_theta(z[indices].mT), self._critic.of_data(x[indices].mT)
            logits = summary.mT.bmm(place).add_((bias - place.square().sum(1) / 2)[:, None])
            own = torch.arange(indices.shape[1], device=z.device).repeat(MEMBERS)
            return cross_entropy(logits.flatten(0, 1), own, reduction="none").view(indices.shape)

        count = int(rows.near.sum())
        steps = int(min(3000, 12 * math.sqrt(count)))
        train(self._critic, loss, folds, rows, steps, min(_BATCH, max(16, count // 4)), generator)
        self._target = self._summarize(rows.observed[None])[..., 0]
        place = self._critic.of_theta(for_members(z[rows.near][-4000:]))[0]
        self._trend = (place - place.mean(2, keepdim=True)) @ z[rows.near][-4000:, :dim] / place.shape[2]

    def members(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        z = self._inputs(unconstrained.reshape(-1, unconstrained.shape[-1]))
        place, bias = self._critic.of_theta(for_members(z))
        if summaries is self.observed:
            summary = self._target.view(MEMBERS, -1, *[1] * (unconstrained.ndim - 1))
        else:
            summary = self._summarize(summaries.reshape(-1, summaries.shape[-1]))
            summary = summary.unflatten(2, summaries.shape[:-1])
        shape = unconstrained.shape[:-1]
        return bias.unflatten(1, shape) - (place.unflatten(2, shape) - summary).square().sum(1) / 2

    @torch.no_grad()
    def reduce(self, summaries: Tensor) -> Tensor:
        """`[..., d]` to `[..., p]`: how far each data set pulls each parameter. NaN stays NaN."""
        flat = summaries.reshape(-1, summaries.shape[-1])
        pulls = torch.cat([(self._summarize(part).mT @ self._trend).mean(0) for part in flat.split(4096)])
        return (pulls.double() + 0 * flat[:, :1]).view(*summaries.shape[:-1], -1)

    def _summarize(self, summaries: Tensor) -> Tensor:
        return self._critic.of_data(for_members(self._encode(summaries)))

    def _encode(self, summaries: Tensor) -> Tensor:
        """A failure is one more outcome, so that its chance enters the likelihood."""
        failed = summaries[:, :1].isnan()
        return torch.cat([self._features(summaries).masked_fill_(failed, 0.0), 3 * failed], 1)


class _Critic(nn.Module):
    def __init__(self, inputs: int, features: int, dim: int, generator: torch.Generator) -> None:
        super().__init__()
        size = 2 * dim + _SPARE_SUMMARIES
        self.dim, self.gain = dim, min(1.0, math.sqrt(16 / features))
        self.theta = Networks(inputs, size + 1, _WIDTH, generator)
        self.data = Networks(features, size, _WIDTH, generator)
        self.theta.head.data *= 10  # a summary learns nothing while its partner is flat

    def of_theta(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`φ` and `b`."""
        outputs = self.theta(z)
        # Dividing out a standard normal makes the start, a regression's posterior, a likelihood.
        return outputs[:, 1:], outputs[:, 0] + z[:, : self.dim].square().sum(1).clamp_max(
            50 + 4 * self.dim
        ) / 2

    def of_data(self, x: Tensor) -> Tensor:
        """`ψ`. The gain keeps a step on many weights from moving it far."""
        return self.data(self.gain * x)

    @torch.no_grad()
    def start_at_regression(self, z: Tensor, x: Tensor, folds: Folds, usable: Tensor) -> None:
        """Of θ on the features, with the ridge that each member's held-out rows prefer."""
        for member, held_out in enumerate(folds.held_out.to(z.device)):
            own = ((folds.weights[member] > 0).to(z.device) & usable).nonzero()[-30_000:, 0]
            centre, level = x[own].mean(0), z[own].mean(0)
            design = x[own] - centre
            variances, axes = torch.linalg.eigh((design.T @ design).double() / len(own))
            moments = axes.T @ (design.T @ (z[own] - level)).double() / len(own)
            slopes = [(axes @ (moments / (variances.abs()[:, None] + ridge))).float() for ridge in _RIDGES]
            misses = [z[held_out] - level - (x[held_out] - centre) @ slope for slope in slopes]
            best = int(torch.stack([miss.square().mean(0).log().sum() for miss in misses]).argmin())
            residuals = z[own] - level - design @ slopes[best]
            covariance = residuals.T @ residuals / len(own) + 1e-4 * torch.eye(self.dim).to(z)
            covariance *= (misses[best].square().mean() / residuals.square().mean()).clamp(1, 100)
            whitener = torch.linalg.inv(torch.linalg.cholesky(covariance)).T
            self.theta.linear[member, 1 : 1 + self.dim, : self.dim] = whitener.T
            self.data.linear[member, : self.dim] = (slopes[best] @ whitener).T / self.gain
            self.data.offset[member, : self.dim, 0] = (level - centre @ slopes[best]) @ whitener


class _OnLearnedSummaries(Emulator):
    def __init__(self, rows: Rows, learned: LearnedEmulator, settings: EmulatorSettings) -> None:
        super().__init__(rows)
        self._learned, observed = learned, learned.reduce(rows.observed)
        summaries, resolution = learned.reduce(rows.summaries), torch.zeros_like(observed)
        self._inner = settings.fit(
            dataclasses.replace(
                rows, summaries=summaries, observed=observed, resolution=resolution, shape=None
            )
        )
        self.local = self._inner.local

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        reduced = self._inner.observed if summaries is self.observed else self._learned.reduce(summaries)
        return self._inner.log_prob(unconstrained, reduced)

    def believed(self, unconstrained: Tensor) -> Tensor:
        return self._inner.believed(unconstrained)

    def error(self, draws: Tensor) -> Tensor:
        return self._inner.error(draws).maximum(self._learned.error(draws))
