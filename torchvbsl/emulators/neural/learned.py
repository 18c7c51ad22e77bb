"""Summaries learned together with their likelihood, an exponential family in them.

    log p(s | θ) = -|φ(θ) - ψ(s)|² / 2 + b(θ) + a term in s alone

`ψ` gives the learned summaries. The networks `φ`, `ψ` and `b` learn to pick each row's own θ out of a batch
(van den Oord, Li and Vinyals 2018). That needs no density of the data, and holds however the θ were chosen.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torchvbsl.emulators.at_observation import AtObservation, ModuleSettings
from torchvbsl.emulators.base import Emulator, EmulatorSettings
from torchvbsl.emulators.lattice import LONG, positions_of
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.neural.embedding import Embedding, trains_embedding
from torchvbsl.emulators.neural.networks import MEMBERS, Networks, for_members
from torchvbsl.emulators.neural.training import Folds, Schedule, train
from torchvbsl.emulators.neural.units import ParameterUnits, SummaryUnits
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule, from_tensors

_WIDTH = 32
_SPARE_SUMMARIES = 8
_BATCH = 128
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
_MOST_VALUES = 600
"""The most raw values that the critic sees directly, beside the features from convolutions."""
_TYPICAL_NUMBERS = 2**21


@dataclass
class LearnedSummaries(ModuleSettings):
    """Learned summaries, for many summaries or raw data of no known structure."""

    then: EmulatorSettings | None = None
    """An emulator to fit afterwards to the learned summaries, reduced to one for each parameter."""
    embedding: nn.Module | None = None
    """The user's network, a copy of which is trained."""
    convolves: bool = False
    """Whether long raw data get an embedding of convolutions, where the user gave none."""

    def train(self, rows: Rows) -> "LearnedEmulator":
        generator, embedding = rows.generator(), None
        module = rows.earlier and from_tensors(rows.earlier, self.embedding)
        if self.embedding is not None or (self.convolves and positions_of(rows.places) >= LONG):
            embedding = (
                module.embedding.to(rows.observed.device)
                if module
                else Embedding(self.embedding, rows, generator)
            )
            embedding.learn(rows, generator)
        # The critic starts anew on an embedding that has changed.
        warm = bool(module and embedding is None and module.inputs.suit(rows.region))
        if not warm:
            sees_values = embedding is None or (self.embedding is None and len(rows.observed) <= _MOST_VALUES)
            module = LearnedEmulator(rows, embedding, sees_values)
        module.learn(rows, warm, generator)
        return module

    def fit(self, rows: Rows) -> Emulator:
        learned = AtObservation(self.train(rows), rows)
        return learned if self.then is None else _OnLearnedSummaries(rows, learned, self.then)


class LearnedEmulator(EmulatorModule):
    """A critic, which sees the data, the features of an `embedding`, or both."""

    trains_on = learns_summaries = True

    def __init__(self, rows: Rows, embedding: Embedding | None, sees_values: bool) -> None:
        super().__init__()
        self.inputs, self.embedding, self._sees_values = ParameterUnits(rows), embedding, sees_values
        count = min(2000, max(200, _TYPICAL_NUMBERS // len(rows.observed)))
        typical = self._features(rows.summaries[(rows.near & rows.valid).nonzero()[-count:, 0]])
        resolution = typical.new_zeros(typical.shape[1])
        if sees_values:
            resolution[: len(rows.resolution)] = rows.resolution
        # A positive value is shown both with and without its log, since either may be what is sufficient.
        self._twice = ((typical >= 0).all(0) & (typical.amax(0) > resolution)).nonzero()[:, 0]
        self._logged, self._plain = (SummaryUnits(typical, resolution, logs) for logs in (True, False))

    def learn(self, rows: Rows, warm: bool, generator: torch.Generator) -> None:
        numbers, dim = torch.arange(len(rows.near), device=rows.near.device), rows.region.dim
        numbers = self.unseen(numbers)
        z, x, near = (
            self.inputs(rows.theta[numbers]),
            self._shown(rows.summaries[numbers]),
            rows.near[numbers],
        )
        folds, usable = Folds.of_rows(near), near & rows.valid[numbers]
        if not warm:
            self._critic = Critic(z.shape[1], x.shape[1], dim, generator).to(z.device)
            self._critic.start_at_regression(z[:, :dim], x, folds, usable)

        def loss(indices: Tensor) -> Tensor:
            (place, bias), summary = self._critic.of_theta(z[indices].mT), self._critic.of_data(x[indices].mT)
            logits = (bias - place.square().sum(1) / 2)[:, None].baddbmm(summary.mT, place)
            own = torch.arange(indices.shape[1], device=z.device).repeat(MEMBERS)
            return cross_entropy(logits.flatten(0, 1), own, reduction="none").view(indices.shape)

        self.size, count = int(usable.sum()), int(near.sum())
        steps, batch = int(min(2000, 7 * math.sqrt(count))), min(_BATCH, max(16, count // 4))
        train(
            self._critic, loss, folds, Schedule(steps, batch, 0.009 if warm else 0.015), generator, rows.poll
        )
        recent = z[near][-4000:]
        place = self._critic.of_theta(for_members(recent))[0]
        self._trend = (place - place.mean(2, keepdim=True)) @ recent[:, :dim] / len(recent)

    def unseen(self, values: Tensor) -> Tensor:
        """The entries of `[n, ...]` values, one a stored row, whose rows no embedding learned from."""
        return values if self.embedding is None else values[~trains_embedding(len(values), values.device)]

    def encode(self, data: Tensor) -> Tensor:
        """Each member's learned summaries: `[n, d]` to `[n, MEMBERS, size]`."""
        return self._critic.of_data(for_members(self._shown(data))).movedim(2, 0)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        place, bias = self._critic.of_theta(for_members(self.inputs(theta).flatten(0, 1)))
        gaps = place.unflatten(2, theta.shape[:2])[:, :, :, None] - encoded.permute(2, 3, 0, 1)[..., None]
        return bias.unflatten(1, theta.shape[:2])[:, :, None] - gaps.square().sum(1) / 2

    def reduce(self, data: Tensor) -> Tensor:
        """One summary a parameter, how far the data pull it: `[..., d]` to `[..., p]`. NaN stays NaN."""
        flat = data.reshape(-1, data.shape[-1])
        pulls = torch.cat(
            [(self.encode(part).movedim(1, 0) @ self._trend).mean(0) for part in flat.split(4096)]
        )
        return (pulls.double() + 0 * flat[:, :1]).view(*data.shape[:-1], -1)

    def _features(self, data: Tensor) -> Tensor:
        if self.embedding is None:
            return data
        return torch.cat([data[:, : None if self._sees_values else 0], self.embedding(data)], 1)

    def _shown(self, data: Tensor) -> Tensor:
        """The critic's inputs. A failure is one more outcome, so that its chance enters the likelihood."""
        failed, features = data[:, :1].isnan(), self._features(data)
        values = [
            self._logged(features),
            *([self._plain(features)[:, self._twice]] if len(self._twice) else []),
        ]
        return torch.cat([torch.cat(values, 1).nan_to_num().masked_fill_(failed, 0.0), 3 * failed], 1)


class Critic(TensorModule):
    """The networks that score how well a θ matches a data set: `φ` and `b` of θ, and `ψ` of the data."""

    def __init__(self, inputs: int, features: int, dim: int, generator: torch.Generator) -> None:
        super().__init__()
        size = 2 * dim + _SPARE_SUMMARIES
        self.dim, self.gain = dim, min(1.0, math.sqrt(16 / features))
        self.theta = Networks(inputs, size + 1, _WIDTH, generator)
        self.data = Networks(features, size, _WIDTH, generator)
        self.theta.head.data *= 10  # A summary in `ψ` learns nothing while `φ` is flat.

    def of_theta(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The location `φ(θ)` and the bias `b(θ)`."""
        outputs = self.theta(z)
        # The networks start as a regression's posterior. Dividing out N(0, I) makes that a likelihood.
        return outputs[:, 1:], outputs[:, 0] + z[:, : self.dim].square().sum(1).clamp_max(
            50 + 4 * self.dim
        ) / 2

    def of_data(self, x: Tensor) -> Tensor:
        """The learned summaries `ψ`. The gain keeps a step on many weights from moving them far."""
        return self.data(self.gain * x)

    @torch.no_grad()
    def start_at_regression(self, z: Tensor, x: Tensor, folds: Folds, usable: Tensor) -> None:
        """Starts each member at a regression of θ on the features, with its best held-out ridge."""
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
    """Another emulator, fitted to the learned summaries in place of the data."""

    learns_summaries = True

    def __init__(self, rows: Rows, learned: AtObservation, settings: EmulatorSettings) -> None:
        super().__init__(rows)
        self._learned, module = learned, learned.module
        observed = module.reduce(rows.observed)
        reduced = dataclasses.replace(
            rows,
            unconstrained=module.unseen(rows.unconstrained),
            summaries=module.reduce(module.unseen(rows.summaries)),
            near=module.unseen(rows.near),
            observed=observed,
            resolution=torch.zeros_like(observed),
            shape=None,
            places=None,
            earlier=None,
        )
        self._inner = settings.fit(reduced)
        self.local = self._inner.local

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        reduced = (
            self._inner.observed if summaries is self.observed else self._learned.module.reduce(summaries)
        )
        return self._inner.log_prob(unconstrained, reduced)

    def state(self) -> Any:
        return self._learned.state()

    def in_training_range(self, unconstrained: Tensor) -> Tensor:
        return self._inner.in_training_range(unconstrained)

    def deviations(self, draws: Tensor) -> Tensor:
        """Draws of the error, each the sum of one from the summaries and one from the inner emulator."""
        own, inner = self._learned.deviations(draws), self._inner.deviations(draws)
        if inner is None:
            return own
        return (inner[:, None] + torch.cat([own, -own])[:, : inner.shape[1]]).flatten(0, 1)
