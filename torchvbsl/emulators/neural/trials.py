"""The likelihood of one trial, a number at a time, and its product over the observed trials.

    p(x | θ, c) = Π_j p(x_j | θ, c, the numbers before j)

Each factor gives chances to the values that recur, and a mixture of normals to the rest. θ and a trial's
other numbers pass through separate deep networks and meet in one layer, so many trials cost little.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows, log_mean, moment_scales, moment_weights
from torchvbsl.emulators.neural.ensemble import MEMBERS, Folds, Networks, for_members, standard_normals, train
from torchvbsl.emulators.neural.units import ParameterUnits, SummaryUnits
from torchvbsl.likelihoods.gaussian import LOG_2PI

_WIDTH = 32
_COMPONENTS = 6
_MOST_LEVELS = 16
_ATOM_SHARE = 0.02
_PAIRS_IN_CACHE = 2**13
_TRIALS_WORTH = (3.0, 25.0)
"""A batch is drawn as if there were only so many trials. Nearer rows would hardly show what θ does."""


class Trials(NamedTuple):
    values: Tensor
    """`[n, width]`: the conditions, 1 for a trial that failed, and the trial's own numbers."""
    conditions: int


@dataclass
class TrialDensity(EmulatorSettings):
    trials: Trials

    def fit(self, rows: Rows) -> Emulator:
        return TrialEmulator(rows, self.trials)


class TrialEmulator(Emulator):
    particles = 1024

    def __init__(self, rows: Rows, trials: Trials) -> None:
        super().__init__(rows)
        generator, self._flag = rows.generator(), trials.conditions
        observed, values = trials.values.to(rows.unconstrained.device), self._with_failures(rows.summaries)
        can_fail = bool(values[:, self._flag].any())
        # Where the simulator never fails, a trial with a NaN is a gap.
        self._trials = observed if can_fail else observed[observed[:, self._flag] == 0]
        self.count = len(self._trials)
        self.powers = tuple(
            min(worth / max(self.count, 1), most)
            for worth, most in zip(_TRIALS_WORTH, self.powers, strict=True)
        )
        typical = values[rows.near & (values[:, self._flag] == 0)][-20_000:]
        self._inputs, self._units = ParameterUnits(rows), SummaryUnits(typical, rows.resolution)
        seen, z = torch.cat([values[rows.near][-20_000:], self._trials]), self._inputs(rows.unconstrained)
        columns = [
            _Column.of(j, seen, rows.resolution) for j in range(self._flag + (not can_fail), values.shape[1])
        ]
        self._columns = sorted(columns, key=lambda column: not column.discrete)
        self._order = [*range(self._flag), *(column.index for column in self._columns)]
        self._network = _Network(z.shape[1], self._flag, self._columns, generator).to(z.device)
        encoded = self._encode(values)

        def loss(indices: Tensor) -> Tensor:
            return -self._members(z[indices].mT, encoded[:, :, indices].movedim(2, 1))

        count = int(rows.near.sum())
        steps, batch = int(min(3000, 300 + 6 * math.sqrt(count))), min(1024, max(128, count // 128))
        train(self._network, loss, Folds(rows.near, generator, 4096), rows, steps, batch, generator)
        distinct, self._repeats = self._trials.unique(dim=0, return_counts=True)
        self._observed = self._encode(distinct)
        self._contexts = [
            torch.cat(
                [self._observed[0, : self._flag + j], distinct.new_zeros(1, len(distinct)).float()]
            ).unique(dim=1, return_inverse=True)
            for j in range(len(self._columns))
        ]

    @torch.no_grad()
    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """Of one trial each, for `[B, p]` and `[B, width]`. A term in the trial alone is left out."""
        encoded = self._encode(self._with_failures(summaries))[:, None].expand(-1, MEMBERS, -1, -1)
        return self._members(for_members(self._inputs(unconstrained)), encoded).mean(0).double()

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._of_all_trials(unconstrained).mean(0).nan_to_num(-math.inf, -math.inf, -math.inf)

    def error(self, draws: Tensor) -> Tensor:
        """The members' spread, and what they all miss by sharing their rows. Both grow with the trials."""
        values, dim = self._of_all_trials(draws), draws.shape[1]
        weights = (values - values.mean(0)).softmax(1)
        spread = (weights @ moment_weights(draws, draws.mean(0), draws.std(0))).var(0) / MEMBERS
        pooled = spread.view(2, dim).mean(1).repeat_interleave(dim)
        shared = (10 + 3 * dim + 2 * self.count) / max(self.size, 1)
        return ((spread + pooled) / 2 + shared / moment_scales(spread).square()).sqrt()

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float]:
        """A learned density falls short by about what its members differ by, in every trial."""
        values, flag = self._of_all_trials(unconstrained), self._trials[:, self._flag]
        stretches = self._units.log_slopes(self._trials[flag == 0])
        for column in self._columns:
            is_density = column.place(self._trials[flag == 0, column.index]) == len(column.atoms)
            values += stretches[is_density, column.index].sum() * (column.spacing == 0)
        value, noise = log_mean(values.mean(0) + log_weights)
        spread = float((values + log_weights).logsumexp(1).var())
        return value, math.sqrt(noise**2 + spread + (100 * self.count / self.size) ** 2)

    def sample(self, unconstrained: Tensor) -> Tensor:
        """One trial says nothing of a fit. `misspecified` judges them all."""
        return self.observed[None][:0]

    @torch.no_grad()
    def misspecified(self, draws: Tensor) -> list[int]:
        """By Kolmogorov's test of each number's rank in its own distribution, at the likeliest draw."""
        best = draws[self.log_likelihood(draws[:256]).argmax()]
        of_theta = self._network.theta(for_members(self._inputs(best[None])))
        encoded, generator, found = self._encode(self._trials), torch.Generator().manual_seed(0), []
        for j, column in enumerate(self._columns):
            context = for_members(torch.cat([encoded[0, : self._flag + j], encoded[0, :1] * 0]).T)
            outputs = self._network(j, of_theta, self._network.contexts[j](context))
            y, low, high, place, counts = encoded[:, self._flag + j]
            ranks = column.ranks(outputs, y, low, high, place, generator).mean(0)[counts > 0].sort().values
            even = (torch.arange(len(ranks), device=ranks.device) + 0.5) / max(len(ranks), 1)
            if len(ranks) and (ranks - even).abs().max() > 0.03 + 2 / math.sqrt(len(ranks)):
                found.append(column.index)
        return found

    def _with_failures(self, summaries: Tensor) -> Tensor:
        values = summaries.nan_to_num()
        values[:, self._flag] += summaries[:, 0].isnan()
        return values

    def _encode(self, values: Tensor) -> Tensor:
        """`[n, width]` to `[5, columns, n]`: each number, its cell's ends, its atom and its weight."""
        spacing, places = torch.zeros_like(values[0]), torch.zeros_like(values)
        counts = (1 - values[:, self._flag, None]).repeat(1, values.shape[1])
        counts[:, self._flag] = 1
        for column in self._columns:
            spacing[column.index], places[:, column.index] = (
                column.spacing,
                column.place(values[:, column.index]),
            )
        planes = [
            *(self._units(values + side * spacing) for side in (0.0, -0.5, 0.5)),
            places.float(),
            counts.float(),
        ]
        return torch.stack(planes)[:, :, self._order].mT.contiguous()

    def _members(self, z: Tensor, encoded: Tensor) -> Tensor:
        """From `[MEMBERS, inputs, B]` and `[5, MEMBERS, columns, B]` to `[MEMBERS, B]`."""
        of_theta, total = self._network.theta(z), z.new_zeros(())
        for j, column in enumerate(self._columns):
            context = torch.cat([encoded[0, :, : self._flag + j], z[:, :1] * 0], 1)
            *numbers, counts = encoded[:, :, self._flag + j]
            total = total + counts * column.log_prob(
                self._network(j, of_theta, self._network.contexts[j](context)), *numbers
            )
        return total

    @torch.no_grad()
    def _of_all_trials(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[MEMBERS, B]`. The networks run once for each distinct context."""
        of_thetas, totals = self._network.theta(for_members(self._inputs(unconstrained))), []
        of_contexts = [
            net(for_members(c.T))[:, :, None]
            for net, (c, _) in zip(self._network.contexts, self._contexts, strict=True)
        ]
        for of_theta in of_thetas.split(max(1, _PAIRS_IN_CACHE // max(len(self._repeats), 1)), 2):
            total = of_theta.new_zeros(())
            for j, column in enumerate(self._columns):
                outputs = self._network(j, of_theta[..., None], of_contexts[j])
                *numbers, counts = self._observed[:, self._flag + j]
                total = total + counts * column.log_prob(
                    outputs.index_select(3, self._contexts[j][1]), *numbers
                )
            totals.append(total.double() @ self._repeats.double())
        return torch.cat(totals, 1)


class _Column(NamedTuple):
    """One number of a trial. Its methods take a network's outputs `[MEMBERS, size, ...]`."""

    index: int  # type: ignore[assignment]
    atoms: Tensor
    discrete: bool
    """Whether it takes no value but its atoms."""
    spacing: float

    @classmethod
    def of(cls, index: int, seen: Tensor, resolution: Tensor) -> "_Column":
        levels, counts = seen[:, index].float().unique(return_counts=True)
        if len(levels) <= _MOST_LEVELS:
            return cls(index, levels, True, 0.0)
        recurring = (counts > max(3, _ATOM_SHARE * len(seen))) & (resolution[index] == 0)
        return cls(index, levels[recurring], False, float(resolution[index]))

    @property
    def size(self) -> int:
        return len(self.atoms) + 1 + (0 if self.discrete else 2 + 3 * _COMPONENTS)

    def place(self, values: Tensor) -> Tensor:
        """Each value's atom, or the number of atoms for any other value."""
        matches = values.float()[:, None] == self.atoms
        return torch.cat([matches, matches.new_ones(len(values), 1)], 1).byte().argmax(1)

    def log_prob(self, outputs: Tensor, y: Tensor, low: Tensor, high: Tensor, place: Tensor) -> Tensor:
        count = len(self.atoms)
        chances = outputs[:, : count + 1].log_softmax(1)
        chance = chances.gather(1, place.long().expand_as(chances[:, 0])[:, None])[:, 0] if count else 0.0
        if self.discrete:
            return chance  # type: ignore[return-value]
        weights, means, log_sds = self._mixture(outputs)
        precisions = (-log_sds).exp()
        if self.spacing:
            below, above = ((_beside(end, outputs) - means) * precisions for end in (low, high))
            near, far = (torch.special.log_ndtr(t) for t in (above.minimum(-below), below.minimum(-above)))
            terms = near + (-(far - near).clamp_max(-1e-6).expm1()).log()
        else:
            terms = ((_beside(y, outputs) - means) * precisions).square().add(LOG_2PI).mul(-0.5) - log_sds
        rest = (terms + weights).logsumexp(1)
        return chance + rest * (place == count) if count else rest

    def ranks(
        self, outputs: Tensor, y: Tensor, low: Tensor, high: Tensor, place: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Uniform if the numbers are from this distribution. The atoms come first, and ties are broken."""
        share = torch.rand(y.shape, generator=generator, device="cpu").to(y).expand_as(outputs[:, 0])
        if not self.discrete:
            weights, means, log_sds = self._mixture(outputs)
            z = (_beside(low.lerp(high, share[0]), outputs) - means) / log_sds.exp()
            share = (weights.exp() * torch.special.ndtr(z)).sum(1).where(place == len(self.atoms), share)
        chances, own = outputs[:, : len(self.atoms) + 1].softmax(1), place.long().expand_as(share)[:, None]
        return (chances.cumsum(1).gather(1, own) - chances.gather(1, own) * (1 - share[:, None]))[:, 0]

    def _mixture(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights, means and log sds. The components move and stretch together."""
        level, stretch, logits, means, log_sds = outputs[:, len(self.atoms) + 1 :].split(
            [1, 1, *[_COMPONENTS] * 3], 1
        )
        stretch = stretch.clamp(-8, 4)
        return logits.log_softmax(1), level + stretch.exp() * means, stretch + log_sds.clamp(-5, 3)


def _beside(values: Tensor, outputs: Tensor) -> Tensor:
    """With an axis for the components, if the values have one for the members."""
    return values[:, None] if values.ndim == outputs.ndim - 1 else values


class _Network(nn.Module):
    def __init__(
        self, inputs: int, conditions: int, columns: list[_Column], generator: torch.Generator
    ) -> None:
        super().__init__()
        self.sizes = [_WIDTH + column.size for column in columns]
        self.theta = Networks(inputs, sum(self.sizes), _WIDTH, generator)
        self.contexts = nn.ModuleList(
            Networks(conditions + j + 1, _WIDTH + size, _WIDTH if conditions + j else 1, generator)
            for j, size in enumerate(self.sizes)
        )
        self.heads = nn.ParameterList(
            0.02 * standard_normals((MEMBERS, c.size, _WIDTH), generator) for c in columns
        )
        for j, column in enumerate(columns):
            start = sum(self.sizes[:j])
            self.theta.linear.data[:, start : start + _WIDTH] = (
                standard_normals((MEMBERS, _WIDTH, inputs), generator) / inputs**0.5
            )
            context: Networks = self.contexts[j]  # type: ignore[assignment]
            context.linear.data[:, :_WIDTH] = 0.5 * standard_normals(
                (MEMBERS, _WIDTH, conditions + j + 1), generator
            )
            if not column.discrete:
                context.offset.data[:, -2 * _COMPONENTS : -_COMPONENTS, 0] = torch.linspace(
                    -1, 1, _COMPONENTS, device="cpu"
                )
                context.offset.data[:, -_COMPONENTS:] = -0.7

    def forward(self, column: int, of_theta: Tensor, of_context: Tensor) -> Tensor:
        """From the two deep networks' outputs, which broadcast past their second axis."""
        mixed, direct = of_theta.split(self.sizes, 1)[column].split([_WIDTH, self.sizes[column] - _WIDTH], 1)
        shift, gain, own = of_context.split([_WIDTH, _WIDTH, direct.shape[1]], 1)
        hidden = silu(shift.addcmul(mixed, 1 + gain))
        return self.heads[column].bmm(hidden.flatten(2)).unflatten(2, hidden.shape[2:]) + direct + own
