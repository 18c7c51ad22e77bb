"""Training a product: Newton's method for its baselines, and gradient steps for its networks."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchvbsl.emulators.neural.networks import MEMBERS
from torchvbsl.emulators.neural.training import Folds, Schedule, train
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.columns import Column, Value
from torchvbsl.emulators.structures.encoder import Encoder
from torchvbsl.emulators.structures.network import FactorNetwork

_FIRST_STEPS, _LAST_STEPS = 4, 1
_FAR_WEIGHT = 0.03
"""Rows far from the posterior get this weight in a baseline, a polynomial that they would otherwise bend."""
_EXAMPLES_IN_CACHE = 1024
_FREEDOM = 15
_SLIGHT, _SLIGHT_IN_ALL = 0.003, 0.5
"""The nats that may be given up for a simpler density: in each factor, and in a whole data set."""
_RATE = 0.01
_LAST_EFFORT = 2
"""The multiple of the usual steps that the last fit takes, since only training can then lower the error."""


class Learning:
    """One round of training, with its examples. `count` of them are from near rows."""

    def __init__(self, encoder: Encoder, network: FactorNetwork, z: Tensor, rows: Rows) -> None:
        """`z` is `[n, inputs]`: the rows' θ in the network's units."""
        self._encoder, self._network, self._rows, self._generator = encoder, network, rows, rows.generator()
        examples = encoder.examples(rows, self._generator)
        self._encoded, numbers = encoder(rows.summaries, examples), examples.numbers[examples.rows]
        self._z, near = z[numbers], rows.near[numbers]
        self._folds, self.count = Folds(examples.weights, numbers, near, 4096), int(near.sum())
        self._weights = examples.weights * near.float().clamp_min(_FAR_WEIGHT)

    def run(self, warm: bool) -> None:
        """Fits the baselines unless `warm`, trains the networks, and then refines the baselines."""
        columns = self._encoder.columns
        for column in columns:
            column.take_as_normal(False)
        if not warm:
            self._improve([partial(_student, column) for column in columns], _FIRST_STEPS)
        pairs = zip(self._network.channels, self._encoder.split(self._encoded, 1), strict=True)
        offsets = torch.stack(
            [channel.baseline.at(self._z, context).mT for channel, (context, _) in pairs], 2
        )

        def loss(indices: Tensor) -> Tensor:
            pairs = zip(columns, self._outputs(indices, offsets), strict=True)
            return -torch.cat([column.log_prob(*pair) for column, pair in pairs], 1).sum(1)

        steps = min(2000, 100 + math.sqrt(self.count) / 2 + 14 * math.sqrt(self._rows.near_count))
        batch = min(256, max(128, self.count // 256))
        schedule = Schedule(
            int(steps * (_LAST_EFFORT if self._rows.is_last else 0.6 if warm else 1)), batch, _RATE
        )
        train(self._network, loss, self._folds, schedule, self._generator, self._rows.poll)
        self._simplify(offsets)
        everything = torch.arange(len(self._z), device=self._z.device).expand(MEMBERS, -1)
        blocks = [
            [pair[0] for pair in self._outputs(block, offsets)]
            for block in everything.split(_EXAMPLES_IN_CACHE, 1)
        ]
        outputs = [torch.cat(parts, 2) for parts in zip(*blocks, strict=True)]
        self._improve([partial(_shifted, *pair) for pair in zip(columns, outputs, strict=True)], _LAST_STEPS)

    def _simplify(self, offsets: Tensor) -> None:
        """Takes each column as normal if held-out examples lose little by that.

        No mixture can learn a tail beyond its examples, and one observed outlier may lie there.
        """
        held_out, count = self._folds.held_out.to(offsets.device), len(self._encoder.positions)
        for column, pair in zip(self._encoder.columns, self._outputs(held_out, offsets), strict=True):
            if not (column.discrete or column.spacing):
                as_mixture = column.log_prob(*pair)
                column.take_as_normal(True)
                sd, mean = torch.std_mean((as_mixture - column.log_prob(*pair)).clamp(-5, 5))
                chance = min(2 * float(sd) / math.sqrt(held_out.numel()), _SLIGHT)
                column.take_as_normal(float(mean) < chance + min(_SLIGHT, _SLIGHT_IN_ALL / count))

    def _outputs(self, indices: Tensor, offsets: Tensor) -> Iterator[tuple[Tensor, Value]]:
        """For `[MEMBERS, B]` examples, each column's outputs and value."""
        shifts = offsets.take_along_dim(indices[:, :, None, None], 1).permute(2, 0, 3, 1)
        of_thetas, parts = (
            self._network.of_theta(self._z[indices].mT),
            self._encoder.split(self._encoded[indices].mT, 1),
        )
        for channel, of_theta, (context, value), shift in zip(
            self._network.channels, of_thetas, parts, shifts, strict=True
        ):
            yield channel(of_theta, channel.of_context(context), context, shift), Value(*value.split(1, 1))

    def _improve(self, densities: list[Callable[[Value, Tensor], Tensor]], steps: int) -> None:
        """Takes Newton steps on the baseline of each column that is not discrete, under its density."""
        parts = (
            self._encoder.columns,
            self._network.channels,
            self._encoder.split(self._encoded, 1),
            densities,
        )
        for column, channel, (context, value), density in zip(*parts, strict=True):
            self._rows.poll()
            if not column.discrete:
                channel.baseline.improve(
                    self._z, context, self._weights, partial(density, Value(*value.T.contiguous())), steps
                )


def _student(column: Column, value: Value, change: Tensor) -> Tensor:
    """A Student's t log density, which forgives outliers, in place of the one yet to be learned."""
    log_scale = change[:, 1].clamp(-8, 6)
    z = (value.residual - change[:, 0]) * (-log_scale).exp()
    log_density = -(log_scale + (_FREEDOM + 1) / 2 * (z.square() / _FREEDOM).log1p())
    return log_density * value.present * (value.atom == len(column.atoms))


def _shifted(column: Column, outputs: Tensor, value: Value, change: Tensor) -> Tensor:
    """The column's log density at fixed network `outputs`, after a `change` of its level and log scale."""
    blocks = zip(
        *(part.split(16 * _EXAMPLES_IN_CACHE, -1) for part in (outputs, change, *value)), strict=True
    )
    return torch.cat([column.log_prob(own, Value(*rest), shift)[:, 0] for own, shift, *rest in blocks], 1)
