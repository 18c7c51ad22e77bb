"""The distribution of one channel's value: a chance for each atom (recurring value), and else a mixture."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchvbsl.emulators.neural.networks import uniforms
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.likelihoods.gaussian import LOG_2PI

MOST_LEVELS = 16
_ATOM_SHARE = 0.02
_LOGISTIC = 1.7
"""A logistic curve with this slope is nearly the normal distribution function."""


class Value(NamedTuple):
    """A channel's value, as its factor needs it. All fields are tensors of one shape."""

    residual: Tensor
    """The residual from `Whitening`, in sds. For a count it is that of the upper end of its cell."""
    width: Tensor
    """The width of a count's cell, in the same sds."""
    atom: Tensor
    """The index of the value's atom, or the number of atoms for any other value."""
    present: Tensor
    """1 if the value has a factor in the likelihood, else 0."""
    log_slope: Tensor
    """The log slope of the map from the value to its residual. Only a continuous value uses it."""


class Column(TensorModule):
    """One channel's distribution. Its mixture is of normals, or of logistics over the cells of a count.

    The methods take a network's outputs, `[MEMBERS, size, ...]`, and a `Value` that broadcasts with them. The
    outputs are a level and a log scale, each component's logit, mean and log sd, then the atoms' logits.
    """

    def __init__(self, seen: Tensor, spacing: float, components: int) -> None:
        """`seen` is `[n]` values, and `spacing` is that of their grid, or 0."""
        super().__init__()
        levels, counts = seen.float().unique(return_counts=True)
        self.discrete, self.spacing = len(levels) <= MOST_LEVELS, spacing
        recurring = (counts > max(3, _ATOM_SHARE * len(seen))) & (spacing == 0)
        self.atoms, self.components = (levels, 0) if self.discrete else (levels[recurring], components)
        self.size = 2 + 3 * self.components + len(self.atoms) + bool(len(self.atoms))
        self._origin, self._is_normal = seen[0], False

    def take_as_normal(self, is_normal: bool) -> None:
        """Sets whether the mixture is replaced by the normal density that has its mean and variance."""
        self._is_normal = is_normal

    def atom_of(self, values: Tensor) -> Tensor:
        matches = values.float()[:, None] == self.atoms
        return torch.cat([matches, matches.new_ones(len(values), 1)], 1).byte().argmax(1)

    def log_prob(self, outputs: Tensor, value: Value, change: Tensor | None = None) -> Tensor:
        """The `[MEMBERS, 1, ...]` log densities, with any `change` added to the level and the log scale."""
        rest = None if self.discrete else self._log_mixture(outputs, value, change)
        if not len(self.atoms):
            assert rest is not None
            return rest * value.present
        chances = self._log_chances(outputs)
        chance = _at(chances, value.atom)
        return (chance if rest is None else chance + rest * (value.atom == len(self.atoms))) * value.present

    def ranks(self, outputs: Tensor, value: Value, generator: torch.Generator) -> Tensor:
        """The probability integral transform, with atoms first and ties broken at random."""
        share = uniforms(value.residual, generator)
        if not self.discrete:
            logits, means, log_sds = self._components(outputs)
            centred, scale = value.residual - outputs[:, :1], self._scale(outputs)
            lower, upper = (((centred - gap) / scale - means) / log_sds.exp() for gap in (value.width, 0))
            if self.spacing:
                below = (_LOGISTIC * upper).sigmoid().lerp((_LOGISTIC * lower).sigmoid(), share)
            else:
                below = torch.special.ndtr(upper)
            share = (logits.softmax(1) * below).sum(1, True).where(value.atom == len(self.atoms), share)
        if not len(self.atoms):
            return share
        chances = self._log_chances(outputs).exp()
        return _at(chances.cumsum(1), value.atom) - _at(chances, value.atom) * (1 - share)

    def sample(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws a residual and the index of an atom, each `[MEMBERS, 1, ...]`."""

        def choice(logits: Tensor) -> Tensor:
            return (logits - (-uniforms(logits, generator).log()).log()).argmax(1, True)

        level, chances = outputs[:, :1], self._log_chances(outputs)[:, : -1 if self.discrete else None]
        atom = choice(chances) if len(self.atoms) else torch.zeros_like(level, dtype=torch.long)
        if self.discrete:
            return level, atom
        logits, means, log_sds = self._components(outputs)
        share, chosen = uniforms(level, generator).clamp(1e-7, 1 - 1e-7), choice(logits)
        noise = share.logit() / _LOGISTIC if self.spacing else torch.special.ndtri(share)
        return level + self._scale(outputs) * (means + log_sds.exp() * noise).gather(1, chosen), atom

    def rounded(self, values: Tensor, atom: Tensor) -> Tensor:
        """The `[n]` values on this channel's grid, or the atoms that were drawn in their place."""
        if self.spacing:
            values = self._origin + ((values - self._origin) / self.spacing).round() * self.spacing
        return torch.cat([self.atoms.double(), values[:1]])[atom].where(atom < len(self.atoms), values)

    def _log_chances(self, outputs: Tensor) -> Tensor:
        return outputs[:, 2 + 3 * self.components :].log_softmax(1)

    def _scale(self, outputs: Tensor) -> Tensor:
        return outputs[:, 1:2].clamp(-8, 6).exp()

    def _components(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, means, log_sds = outputs[:, 2 : 2 + 3 * self.components].chunk(3, 1)
        logits, log_sds = logits.clamp(-20, 20), log_sds.clamp(-5, 3)
        if not self._is_normal:
            return logits, means, log_sds
        weights = logits.exp()
        weights = weights / weights.sum(1, True)
        mean = (weights * means).sum(1, True)
        variance = (weights * ((2 * log_sds).exp() + (means - mean).square())).sum(1, True)
        return torch.zeros_like(mean), mean, variance.log() / 2

    def _log_mixture(self, outputs: Tensor, value: Value, change: Tensor | None) -> Tensor:
        (level, log_scale), (logits, means, log_sds) = outputs[:, :2].split(1, 1), self._components(outputs)
        if change is not None:
            level, log_scale = level + change[:, :1], log_scale + change[:, 1:]
        log_scale = log_scale.clamp(-8, 6)
        shrink, precisions = (-log_scale).exp(), (-log_sds).exp()
        z = ((value.residual - level) * shrink - means) * precisions
        if self.spacing:
            upper, width = _LOGISTIC * z, (_LOGISTIC * value.width * shrink) * precisions
            terms = logits + logsigmoid(upper) + logsigmoid(width - upper) + (1e-30 - (-width).expm1()).log()
            constant = -logits.exp().sum(1, True).log()
        else:
            terms = (logits - log_sds).addcmul(z, z, value=-0.5)
            constant = (value.log_slope - LOG_2PI / 2) - log_scale - logits.exp().sum(1, True).log()
        # This is `logsumexp`, without its slow care for infinities and for numbers that underflow.
        top = terms.detach().amax(1, True).nan_to_num(neginf=-math.exp(80))
        return (terms - top).clamp_min(-60).exp().sum(1, True).log() + top + constant


def _at(values: Tensor, atom: Tensor) -> Tensor:
    return values.take_along_dim(atom.long()[(None,) * (values.ndim - atom.ndim)], 1)
