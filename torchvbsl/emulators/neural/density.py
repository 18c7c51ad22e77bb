"""The neural emulator of a short vector: a mixture density network (Bishop 1994) of informative summaries.

    p(s | θ) = P(valid | θ) f(y | θ) |dy/ds|

`y` is the summaries in soft units, and `f` is the mixture of Student's t densities in `mixture.py`. Each
member of an ensemble learns `P` and `f` by maximum likelihood, and their log densities are averaged.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchvbsl.arguments import check_count
from torchvbsl.emulators.at_observation import ModuleSettings
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import log_mean
from torchvbsl.emulators.neural.mixture import MixtureNetwork
from torchvbsl.emulators.neural.networks import MEMBERS, for_members, uniforms
from torchvbsl.emulators.neural.screening import informative
from torchvbsl.emulators.neural.training import Folds, Schedule, train
from torchvbsl.emulators.neural.units import ParameterUnits, SummaryUnits, on_grid, typical_rows
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import from_tensors

_MOST_SUMMARIES = 64
UNSCREENED = 20
"""The most summaries that are all modelled. Of more, only the informative ones are."""
_ATOM_WIDTH = 0.02


@dataclass
class Neural(ModuleSettings):
    """A mixture density network, for summaries of any distribution over the whole prior."""

    is_neural = True

    components: int = 5
    width: int = 32

    def __post_init__(self) -> None:
        check_count("emulator.components", self.components)
        check_count("emulator.width", self.width)

    def suits(self, rows: Rows) -> bool:
        """Whether the network can hold all the informative summaries."""
        return (
            len(rows.observed) <= _MOST_SUMMARIES or len(informative(rows, _MOST_SUMMARIES)) < _MOST_SUMMARIES
        )

    def train(self, rows: Rows) -> "DensityEmulator":
        columns = torch.arange(len(rows.observed), device=rows.observed.device)
        if len(columns) > UNSCREENED:
            columns = informative(rows, _MOST_SUMMARIES)
        generator, module = rows.generator(), rows.earlier and from_tensors(rows.earlier)
        warm = bool(module and module.inputs.suit(rows.region) and torch.isin(columns, module.columns).all())
        module = module if warm else DensityEmulator(rows, columns, self, generator)
        steps = int(min(2500, 120 + 10 * math.sqrt(int(rows.near.sum()))))
        module.learn(rows, Schedule(steps, 128, 0.016).when(warm), generator)
        return module


class DensityEmulator(EmulatorModule):
    """The density of the summaries in `columns`. The others are ignored, and are NaN in its draws."""

    trains_on = True

    def __init__(self, rows: Rows, columns: Tensor, settings: Neural, generator: torch.Generator) -> None:
        super().__init__()
        self.columns, self.inputs = columns, ParameterUnits(rows)
        self._outputs = SummaryUnits(typical_rows(rows)[:, columns], rows.resolution[columns])
        self._origin = typical_rows(rows, 1)[0, columns]
        shape = self.inputs.size, len(columns), settings.components, settings.width
        self._mixture = MixtureNetwork(*shape, generator).to(columns.device)

    def learn(self, rows: Rows, schedule: Schedule, generator: torch.Generator) -> None:
        self.size, self._resolution, valid = rows.near_count, rows.resolution.clone(), rows.valid
        self._can_fail = not bool(valid.all())
        z, y = self.inputs(rows.theta), self._spread_out(rows.summaries[:, self.columns], generator)

        def loss(indices: Tensor) -> Tensor:
            log_density, logit = self._mixture(z[indices].mT, y[indices].mT.contiguous())
            if not self._can_fail:
                return -log_density
            return -torch.where(valid[indices], log_density + logsigmoid(logit), logsigmoid(-logit))

        train(self._mixture, loss, Folds.of_rows(rows.near), schedule, generator, rows.poll)

    def encode(self, data: Tensor) -> Tensor:
        """The summaries in soft units, then the log Jacobian of that map."""
        data = data[:, self.columns]
        return torch.cat([self._outputs(data), self._outputs.log_slopes(data).sum(1, True).float()], 1)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        z, y = self.inputs(theta)[:, None], encoded[:, :, None, :-1]
        log_density, logit = self._mixture(for_members(z), for_members(y))
        log_density = log_density + encoded[:, :, -1:]
        return log_density + logsigmoid(logit) if self._can_fail else log_density

    def sample(self, theta: Tensor, generator: torch.Generator) -> Tensor:
        y = self._mixture.sample(for_members(self.inputs(theta)), generator)
        numbers = torch.arange(len(theta), device=theta.device)
        values, spacing = (
            self._outputs.inverse(y[numbers % MEMBERS, :, numbers]),
            self._resolution[self.columns],
        )
        values = on_grid(values, self._origin, spacing)
        return values.new_full((len(theta), len(self._resolution)), math.nan).index_copy(
            1, self.columns, values
        )

    def log_evidence(
        self, data: Tensor, theta: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log evidence and its error, with a count's density averaged over its cell.

        The result is None if a summary is left out, or lies on an atom: a value that recurs off any grid.
        """
        dim = len(data)
        if len(self.columns) < dim or (data == self._atoms).any():
            return None
        data = data + self._resolution * (uniforms(data.expand(len(theta), -1), generator) - 0.5)
        values = self.members(self.encode(data)[:, None], theta[:, None])[:, :, 0, 0] + log_weights
        value, sampling = log_mean(values.logsumexp(0) - math.log(MEMBERS))
        shared = (5 + dim * (dim + 4)) / self.size
        return value, math.sqrt(sampling**2 + float(values.logsumexp(1).var()) + shared)

    def _spread_out(self, summaries: Tensor, generator: torch.Generator) -> Tensor:
        """The summaries in soft units, with counts and recurring values jittered to have a density."""
        noise, resolution = uniforms(summaries, generator) - 0.5, self._resolution[self.columns]
        ordered, order = summaries.sort(0)
        tied = torch.zeros_like(summaries, dtype=torch.bool)
        tied[1:] = (ordered[1:] == ordered[:-1]) & (resolution == 0)
        third = tied[1:-1] & tied[2:] & ~tied[:-2]
        self._atoms = ordered[2:].where(third, math.nan)[third.any(1)]
        atoms = torch.zeros_like(tied).scatter(0, order, tied)
        return (
            self._outputs(summaries + resolution * noise) + _ATOM_WIDTH * (noise * atoms).float()
        ).nan_to_num()
