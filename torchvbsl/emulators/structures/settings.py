"""The three kinds of product: which data each suits, and how it is built from the stored rows."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.emulators.at_observation import ModuleSettings
from torchvbsl.emulators.base import Emulator
from torchvbsl.emulators.lattice import arranged
from torchvbsl.emulators.neural.units import ParameterUnits, SummaryUnits, typical_rows
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.encoder import Encoder, spacing_of
from torchvbsl.emulators.structures.neighbours import Neighbours, wild_limit
from torchvbsl.emulators.structures.observed import ObservedProduct
from torchvbsl.emulators.structures.product import ProductEmulator
from torchvbsl.emulators.structures.structure import Structure
from torchvbsl.emulators.structures.survey import are_exchangeable, calm_sizes, covariates_of
from torchvbsl.emulators.structures.trials import OneTrial, Trials, can_fail
from torchvbsl.emulators.tensors import from_tensors

_TYPICAL_VALUES = 40_000
_SURVEYED_VALUES = 400_000
_MOST_GROWTH = 8
"""A product is built anew once it has this many times the rows that its `Whitening` was fitted to."""


@dataclass
class Product(ModuleSettings):
    """The settings of a `ProductEmulator`. A subclass chooses the structure, through its `encoder`."""

    takes_any_length = True

    @abstractmethod
    def encoder(self, rows: Rows) -> Encoder: ...

    def train(self, rows: Rows) -> ProductEmulator:
        module = rows.earlier and from_tensors(rows.earlier)
        if not (module and self.can_train_on(module, rows)):
            module = ProductEmulator(self.encoder(rows), rows)
        module.learn(rows)
        return module

    def can_train_on(self, module: ProductEmulator, rows: Rows) -> bool:
        """Whether the last round's module still suits these rows, so that its training can resume."""
        return module.inputs.suit(rows.region) and rows.near_count < _MOST_GROWTH * module.first_size


@dataclass
class IndependentValues(Product):
    """A sample of values, or of short vectors, that are independent given θ."""

    def suits(self, rows: Rows) -> bool:
        places = _varying(rows)
        typical = typical_rows(rows, min(1000, max(64, _SURVEYED_VALUES // len(rows.observed))))
        return are_exchangeable(
            Structure(places.flatten(0, 1)).values(typical), places.shape[1], rows.generator()
        )

    def encoder(self, rows: Rows) -> Encoder:
        structure = Structure(_varying(rows).flatten(0, 1))
        return Encoder(structure, *_units_and_values(structure, rows), rows)

    def fit(self, rows: Rows) -> Emulator:
        return ObservedProduct(self.train(rows), rows, rows.observed[None], exhaustive=True)


@dataclass
class Neighbourhoods(Product):
    """A series a step at a time, or an image a pixel at a time."""

    def encoder(self, rows: Rows) -> Encoder:
        places = _varying(rows)
        plain = Structure(places.flatten(0, 1))
        units, seen = _units_and_values(plain, rows)
        chosen = (rows.near & rows.valid).nonzero()[
            -max(200, 10 * _SURVEYED_VALUES // len(rows.observed)) :, 0
        ]
        values, observed = plain.values(rows.summaries[chosen]), plain.values(rows.observed[None])
        # Under a vague prior nearly all values may dwarf the observed ones, and so teach nothing.
        sizes, largest = calm_sizes(units(values).nan_to_num()), units(observed).nan_to_num().abs().max()
        is_distant = sizes > wild_limit(float(largest))
        units.admit(sizes * is_distant)
        covariates = covariates_of(units(values).nan_to_num(), ParameterUnits(rows)(rows.theta[chosen]))
        limit = wild_limit(float(units(observed).nan_to_num().abs().max()))
        return Encoder(Neighbours(places, covariates, limit, bool(is_distant.any())), units, seen, rows)

    def can_train_on(self, module: ProductEmulator, rows: Rows) -> bool:
        return super().can_train_on(module, rows) and not module.encoder.structure.is_distant

    def fit(self, rows: Rows) -> Emulator:
        return ObservedProduct(self.train(rows), rows, rows.observed[None])


@dataclass
class TrialDensity(Product):
    """The likelihood of one trial, and its product over the observed ones."""

    trials: Trials

    def encoder(self, rows: Rows) -> Encoder:
        structure = OneTrial(rows.summaries, self.trials.conditions)
        typical = structure.values(rows.summaries[rows.near][-_TYPICAL_VALUES:])[:, 0]
        seen = torch.cat([typical, structure.values(self._observed(structure, rows))[:, 0]])
        return Encoder(structure, SummaryUnits(typical, spacing_of(structure, rows)), seen, rows)

    def can_train_on(self, module: ProductEmulator, rows: Rows) -> bool:
        fails = can_fail(rows.summaries, self.trials.conditions)
        return super().can_train_on(module, rows) and module.encoder.structure.can_fail == fails

    def fit(self, rows: Rows) -> Emulator:
        module = self.train(rows)
        module.level_slopes(rows)
        return ObservedProduct(module, rows, self._observed(module.encoder.structure, rows))

    def _observed(self, structure: Structure, rows: Rows) -> Tensor:
        """The observed trials. If the simulator never fails, those with a NaN are left out as gaps."""
        values = self.trials.values.to(rows.observed.device)
        return values if structure.can_fail else values[values[:, self.trials.conditions] == 0]


def _varying(rows: Rows) -> Tensor:
    """The data's `[height, width, C]` places. A constant entry, such as a known start, counts as a gap."""
    if rows.places is None:
        raise ValueError("This emulator reads the raw data. Leave out the summary, or the emulator.")
    places = arranged(rows.places)
    places = places.where(rows.varying[places], -1)
    return places[:, :, (places >= 0).flatten(0, 1).any(0)]


def _units_and_values(structure: Structure, rows: Rows) -> tuple[SummaryUnits, Tensor]:
    """Units that give the observed values a spread of about 1, and `[n, C]` observed and typical values."""
    count = max(16, _TYPICAL_VALUES // len(structure.places))
    observed, typical = (
        structure.values(data).flatten(0, 1) for data in (rows.observed[None], typical_rows(rows, count))
    )
    seen = torch.cat([observed, typical])
    # A channel that is observed too seldom to show a spread takes it from the simulations.
    is_plenty = (observed - observed.nanmedian(0).values).abs().gt(0).sum(0) >= 4
    basis = torch.cat([observed, typical.masked_fill(is_plenty, torch.nan)])
    return SummaryUnits(basis, spacing_of(structure, rows), ~(seen < 0).any(0)), seen
