"""The emulator of a data set with a structure: a product over positions `t` and channels `c`.

    p(x | θ) = Π_t Π_c p(x_tc | θ, the channels before c, the context of position t)

The context is what a position sees of earlier ones, and each factor is a `Column`'s mixture. All positions
share their weights, so one simulated data set is as many training examples as it has factors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.neural.networks import MEMBERS, for_members
from torchvbsl.emulators.neural.units import ParameterUnits
from torchvbsl.emulators.polynomial.validity import ValidityOfRows
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.columns import Value
from torchvbsl.emulators.structures.encoder import Encoder
from torchvbsl.emulators.structures.learning import Learning
from torchvbsl.emulators.structures.network import FactorNetwork
from torchvbsl.emulators.structures.tilt import STEP, Tilt

_PAIRS_IN_CACHE = 2**12


class Prepared(NamedTuple):
    """One channel of `[G, N]` factors, with all the work done that needs no θ."""

    context: Tensor
    of_context: Tensor
    contexts: Tensor | None
    """Each factor's place among the distinct contexts, if only those were computed."""
    value: Value


class ProductEmulator(EmulatorModule):
    """The product above: an `encoder` cuts the data into factors, and one network gives their densities."""

    trains_on = True

    def __init__(self, encoder: Encoder, rows: Rows) -> None:
        super().__init__()
        self.encoder, self.inputs = encoder, ParameterUnits(rows)
        self.factors, self.first_size, self.examples = len(encoder.positions), rows.near_count, 0
        shape = self.inputs.size, rows.region.dim, self.factors * rows.near_count
        self._network = FactorNetwork(encoder, *shape, rows.generator()).to(rows.observed.device)

    def learn(self, rows: Rows) -> None:
        """Trains the network on these rows, from its present weights."""
        learning = Learning(self.encoder, self._network, self.inputs(rows.theta), rows)
        learning.run(warm=self.examples > 0)
        self.size, self.examples = rows.near_count, learning.count
        self._validity = None if self.encoder.structure.holds_failures else ValidityOfRows.of(rows)
        self._tilt: Tilt | None = None

    def level_slopes(self, rows: Rows, step: float = STEP) -> None:
        """Corrects the mean score by a `Tilt`. This is for trials, whose rows are each one factor."""
        self._tilt = Tilt(
            lambda data, theta: self.members(self.encode(data)[:, None], theta)[:, :, 0], rows, step
        )

    def encode(self, data: Tensor) -> Tensor:
        """The encoded factors of each data set: `[n, d]` to `[n, factors, X]`."""
        return self.encoder(data).unflatten(0, (len(data), -1))

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        groups = max(1, _PAIRS_IN_CACHE // (theta.shape[1] * encoded[0, :, :, 0].numel()))
        weights, parts = (
            theta.new_ones(self.factors),
            zip(encoded.split(groups), theta.split(groups), strict=True),
        )
        total = torch.cat(
            [self.totals(self.prepared(part.flatten(1, 2)), points, weights) for part, points in parts], 1
        )
        if self._validity is None:
            return total
        # A failed simulation has no value present, so its total is the chance of a valid one.
        present = Value(*self.encoder.split(encoded, 3)[0][1].unbind(3)).present.any(2, True)
        return total.where(present, (1e-12 - total.clamp_max(0).expm1()).log())

    def prepared(self, encoded: Tensor, distinct: bool = False) -> list[Prepared]:
        """Prepares each channel of `[G, N, X]` factors. With `distinct`, G is 1 and repeats run once."""
        prepared = []
        for channel, (context, value) in zip(
            self._network.channels, self.encoder.split(encoded, 2), strict=True
        ):
            contexts = None
            if distinct and 2 * len(context[0].unique(dim=0)) <= context.shape[1]:
                context, contexts = context.unique(dim=1, return_inverse=True)
            context, fields = for_members(context), value.movedim(2, 0)[:, :, None].contiguous()
            prepared.append(Prepared(context, channel.of_context(context), contexts, Value(*fields)))
        return prepared

    def totals(self, prepared: list[Prepared], theta: Tensor, weights: Tensor) -> Tensor:
        """Weighted sums of each `len(weights)` log factors in turn: `[MEMBERS, G, A, B]` at `[G, B, q]`."""
        size, totals = max(1, _PAIRS_IN_CACHE // prepared[0].value.atom.numel()), []
        for block in zip(*(part.split(size, 3) for part in self._of_theta(theta)), strict=True):
            pairs = zip(self.encoder.columns, self._outputs(prepared, block), strict=True)
            terms = [column.log_prob(*pair) for column, pair in pairs]
            totals.append(sum(terms[1:], terms[0])[:, 0].unflatten(3, (-1, len(weights))).double() @ weights)
        total = torch.cat(totals, 2).mT
        if self._tilt is not None:
            total = total + weights.sum() * self._tilt(theta)[:, :, None]
        return total if self._validity is None else total + self._validity(theta)[:, None]

    def ranks(self, encoded: Tensor, theta: Tensor, generator: torch.Generator) -> list[Tensor]:
        """For each channel, the probability integral transforms of `[N, X]` factors at one `[q]` θ."""
        pairs = self._outputs(self.prepared(encoded[None]), self._of_theta(theta[None, None]))
        return [
            column.ranks(outputs, value, generator).mean(0).flatten()[value.present.flatten() > 0]
            for column, (outputs, value) in zip(self.encoder.columns, pairs, strict=True)
        ]

    @torch.no_grad()
    def sample(self, theta: Tensor, generator: torch.Generator) -> Tensor:
        """Draws `[B, d]` data sets one value after another, each data set from one member."""
        encoder, structure, rows = (
            self.encoder,
            self.encoder.structure,
            torch.arange(len(theta), device=theta.device),
        )
        values = structure.blank(len(theta), generator).masked_fill_(structure.places < 0, math.nan)
        of_thetas, own = self._of_theta(theta), (rows % MEMBERS, 0, rows)
        for position, j in (structure.places[:, structure.given :] >= 0).nonzero().tolist():
            column, channel, c = encoder.columns[j], self._network.channels[j], structure.given + j
            positions, y = torch.full_like(rows, position), encoder.units(values).nan_to_num()
            context, residual, sd = encoder.whitened(
                j, y[:, position], *structure.context(y, rows, positions), positions
            )
            context = for_members(context)
            drawn, atom = column.sample(
                channel(of_thetas[j], channel.of_context(context), context), generator
            )
            plain = encoder.units.inverse(y[:, position] + ((drawn[own] - residual) * sd)[:, None])[:, c]
            values[:, position, c] = column.rounded(
                plain.clamp_min(0).where(encoder.units.logged[c], plain), atom[own]
            )
        return structure.flattened(values, encoder.width)

    def _of_theta(self, theta: Tensor) -> list[Tensor]:
        """What each channel's network needs of `[..., q]` θ, with the channel's baseline added."""
        z = self.inputs(theta)
        parts = zip(self._network.channels, self._network.of_theta(for_members(z)), strict=True)
        return [channel.with_baseline(part, z) for channel, part in parts]

    def _outputs(self, prepared: list[Prepared], of_thetas: Sequence[Tensor]) -> list[tuple[Tensor, Value]]:
        pairs = []
        for channel, of_theta, own in zip(self._network.channels, of_thetas, prepared, strict=True):
            outputs = channel(of_theta, own.of_context, own.context)
            if own.contexts is not None and outputs.shape[4] > 1:
                outputs = outputs.index_select(4, own.contexts)
            pairs.append((outputs, own.value))
        return pairs
