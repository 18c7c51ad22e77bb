"""Cutting data sets into factors: for each channel, the context that its network sees, and its `Value`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.neural.networks import uniforms
from torchvbsl.emulators.neural.training import row_weights
from torchvbsl.emulators.neural.units import SummaryUnits, soften
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.columns import Column, Value
from torchvbsl.emulators.structures.structure import Structure
from torchvbsl.emulators.structures.whitening import Whitening
from torchvbsl.emulators.tensors import TensorModule, module_list

_MOST_NUMBERS = 8e6
"""The most numbers of simulated data that one fit reads."""
_MOST_EXAMPLES, _MOST_FEATURES = 300_000, 2.4e7
_NUMBERS_A_BLOCK = 2**16
_FAR_BELOW = 1e3
"""The width, in soft units, of the cell of the lowest possible count, which holds the whole lower tail."""


class Examples(NamedTuple):
    """A choice of `N` factors from `n` data sets."""

    numbers: Tensor
    """`[n]`: the data sets' rows in the store."""
    rows: Tensor
    """`[N]`: the index in `numbers` of each factor's data set, in rising order."""
    positions: Tensor
    weights: Tensor


class Encoder(TensorModule):
    """Encodes each factor as `X` numbers, which `split` divides into each channel's context and `Value`."""

    def __init__(self, structure: Structure, units: SummaryUnits, seen: Tensor, rows: Rows) -> None:
        """`seen` is `[n, C]` values that the columns must be able to describe."""
        super().__init__()
        self.structure, self.units, self.width = structure, units, len(rows.observed)
        self._spacing, self.positions = (
            spacing_of(structure, rows),
            (structure.places >= 0).any(1).nonzero()[:, 0],
        )
        channels = range(structure.given, seen.shape[1])
        self.columns = module_list(
            Column(seen[seen[:, c].isfinite(), c], float(self._spacing[c]), structure.components)
            for c in channels
        )
        examples, parts = self.examples(rows, rows.generator()), []
        for _, y, which, positions in self._blocks(rows.summaries, examples):
            earlier, other = structure.context(y, which, positions)
            parts.append(torch.cat([y[which, positions], earlier], 1))
        own, earlier = torch.cat(parts).tensor_split([seen.shape[1]], 1)
        whitenings = []
        for channel in channels:
            x = _inputs_and_value(own, earlier, channel)
            available = _inputs_and_value(structure.places >= 0, structure.available, channel)
            weights = examples.weights * available[examples.positions, -1] / (1 + (x[:, -1] / 4) ** 4)
            available[:, -1] = True
            whitenings.append(Whitening(x, examples.positions, weights, available))
        self._whitenings = module_list(whitenings)
        sizes, of_scale = [c + earlier.shape[1] for c in channels], structure.scale_regressors
        self.context_sizes = [size + other.shape[1] + 1 for size in sizes]
        self.regressors = [[list(range(size)), list(range(size, size + of_scale))] for size in sizes]
        """For each column, the features of its context that its level and its log scale are regressed on."""

    def forward(self, data: Tensor, examples: Examples | None = None) -> Tensor:
        """Encodes the `examples`, or else all factors of each data set in turn: `[n, d]` to `[N, X]`."""
        if examples is None:
            numbers = torch.arange(len(data), device=data.device)
            rows = numbers.repeat_interleave(len(self.positions))
            examples = Examples(numbers, rows, self.positions.repeat(len(data)), rows)
        return torch.cat([self._encoded(*block) for block in self._blocks(data, examples)])

    def split(self, encoded: Tensor, axis: int) -> list[tuple[Tensor, Tensor]]:
        """Each column's context and the fields of its `Value`, split along `axis`."""
        parts = encoded.split([n for size in self.context_sizes for n in (size, len(Value._fields))], axis)
        return list(zip(parts[0::2], parts[1::2], strict=True))

    def examples(self, rows: Rows, generator: torch.Generator) -> Examples:
        """The factors to train on, thinned at random to what memory holds and training can use."""
        chances = row_weights(rows.near) * (rows.valid | self.structure.holds_failures)
        chances *= min(1.0, _MOST_NUMBERS / self.width / float(chances.sum()))
        numbers = (uniforms(chances, generator) < chances).nonzero()[:, 0]
        blocks = numbers.split(max(1, _NUMBERS_A_BLOCK // self.width))
        counted = torch.cat(
            [self.structure.counted(self._soft(rows.summaries[block])[1]) for block in blocks]
        )
        weights = counted * self.structure.emphasis
        features = len(self.columns) * (16 + 2 * self.structure.available.shape[1])
        weights *= min(_MOST_EXAMPLES * (1 + rows.is_last), _MOST_FEATURES / features) / weights.sum()
        which, positions = (uniforms(weights, generator) < weights).nonzero().T
        return Examples(numbers, which, positions, weights[which, positions].clamp_min(1))

    def whitened(
        self, j: int, own: Tensor, earlier: Tensor, other: Tensor, positions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The context of column `j`, the residual of its value in `own`, and that residual's unit."""
        whitening = self._whitenings[j]
        whitened, sd = whitening(_inputs_and_value(own, earlier, self.structure.given + j), positions)
        context = torch.cat([soften(whitened[:, :-1]), other, (sd / whitening.usual_sd).log()[:, None]], 1)
        return context, whitened[:, -1], sd

    def _soft(self, data: Tensor) -> tuple[Tensor, Tensor]:
        values = self.structure.values(data)
        return values, self.units(values).nan_to_num()

    def _blocks(self, data: Tensor, examples: Examples) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yields a few data sets at a time: plain, in soft units, and their examples' rows and positions."""
        size = max(1, _NUMBERS_A_BLOCK // self.width)
        blocks = examples.numbers.split(size)
        counts = (examples.rows // size).bincount(minlength=len(blocks)).tolist()
        for block, rows, positions in zip(
            blocks, examples.rows.split(counts), examples.positions.split(counts), strict=True
        ):
            yield *self._soft(data[block]), rows % size, positions

    def _encoded(self, values: Tensor, y: Tensor, rows: Tensor, positions: Tensor) -> Tensor:
        around, values, own = (
            self.structure.context(y, rows, positions),
            values[rows, positions],
            y[rows, positions],
        )
        present = (values.isfinite() & self.structure.counted(y)[rows, positions, None]).float()
        log_slopes, parts = self.units.log_slopes(values).float(), []
        if any(column.spacing for column in self.columns):
            above, below = (self.units(values + side * self._spacing) for side in (0.5, -0.5))
            # The cell of a large count is too narrow for a difference in float32.
            widths = (above - below).where(above - below > 0.01, log_slopes.exp() * self._spacing.float())
            widths = widths.where(~self.units.logged | (values > 0), _FAR_BELOW)
        for j, column in enumerate(self.columns):
            c, (context, residual, sd) = self.structure.given + j, self.whitened(j, own, *around, positions)
            width, atom = torch.zeros_like(sd), column.atom_of(values[:, c]).float()
            if column.spacing:
                residual, width = residual + (above - own)[:, c] / sd, widths[:, c] / sd
            parts += [
                context,
                torch.stack(Value(residual, width, atom, present[:, c], log_slopes[:, c] - sd.log()), 1),
            ]
        return torch.cat(parts, 1).nan_to_num_(0.0, 0.0, 0.0)


def spacing_of(structure: Structure, rows: Rows) -> Tensor:
    """`[C]`: the spacing of each channel's grid, or 0 if most of its entries have none."""
    spacings = rows.resolution[structure.places].masked_fill(structure.places < 0, math.nan)
    finest = spacings.where(spacings > 0, math.inf).amin(0)
    return finest.where(spacings.nanmedian(0).values > 0, 0.0)


def _inputs_and_value(own: Tensor, earlier: Tensor, channel: int) -> Tensor:
    return torch.cat([own[:, :channel], earlier, own[:, channel, None]], 1)
