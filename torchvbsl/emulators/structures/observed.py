"""A product of factors at the observed data, whose contexts are computed once."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.at_observation import AtObservation
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import deviations_among, log_mean
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.product import ProductEmulator

_FACTORS_WORTH = (8.0, 40.0)
"""While the rows are few, a batch is drawn from posteriors tempered to the worth of this many factors."""
_TRUSTED_POWERS, _ROWS_FOR_TRUST = (0.12, 0.35), 800
_MOST_WORTH = 5.0
"""More rows raise that worth by at most this factor, or θ would move each factor too little to be learned."""
_HIGHEST_POWERS = (0.3, 0.6)
_ROUGH_FACTORS = 48
_PAIRS_A_STEP = 100_000
_FEWEST_PARTICLES = 256


class ObservedProduct(AtObservation):
    """A `ProductEmulator` as the likelihood of the observed data set or trials."""

    module: ProductEmulator

    def __init__(self, module: ProductEmulator, rows: Rows, data: Tensor, exhaustive: bool = False) -> None:
        """`data` is `[n, d]`: the one observed data set, or the observed trials."""
        super().__init__(module, rows)
        self._factors, self.exhaustive = module.encode(data).flatten(0, 1), exhaustive
        self.data, self.factors, self.replicates = data, len(self._factors), len(data)
        distinct, repeats = self._factors.unique(dim=0, return_counts=True)
        self._all = module.prepared(distinct[None], True), repeats.double()
        # Rows near the posterior teach best, once there are enough of them to show what θ does there.
        trust = min(1.0, module.size / _ROWS_FOR_TRUST / self.replicates) ** 2
        floors = [worth / max(self.factors, 1) for worth in _FACTORS_WORTH]
        self.powers = tuple(
            min(max(floor, trust * trusted), most, _MOST_WORTH * floor * self.replicates)
            for floor, trusted, most in zip(floors, _TRUSTED_POWERS, _HIGHEST_POWERS, strict=True)
        )
        self.particles = min(self.particles, max(_FEWEST_PARTICLES, _PAIRS_A_STEP // max(len(distinct), 1)))
        self._some = self._all
        if len(distinct) > 2 * _ROUGH_FACTORS:
            chosen = torch.randperm(self.factors, generator=rows.generator(), device="cpu")[:_ROUGH_FACTORS]
            weights = self._all[1].new_full((_ROUGH_FACTORS,), self.factors / _ROUGH_FACTORS)
            self._some = module.prepared(self._factors[None, chosen.to(data.device)], True), weights
            self.is_dear = True

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._members(unconstrained).mean(0).nan_to_num(-math.inf, -math.inf, -math.inf)

    def rough_log_likelihood(self, unconstrained: Tensor) -> Tensor:
        values = self.module.totals(self._some[0], self.theta(unconstrained)[None], self._some[1])
        return values.mean(0)[0, 0].nan_to_num(-math.inf, -math.inf, -math.inf)

    def uncertainty(self, unconstrained: Tensor) -> float:
        values = self._members(unconstrained[:64])
        gaps = values - values.mean(0)
        return 1.5 * float((gaps - gaps.median(1, True).values).abs().median())

    def deviations(self, draws: Tensor) -> Tensor:
        return deviations_among(self._members(draws))

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float]:
        """The log evidence and its error, to which every learned factor adds a little."""
        values = self._members(unconstrained) + log_weights
        (value, noise), spread = log_mean(values.mean(0)), float(values.logsumexp(1).var())
        return value, math.sqrt(
            noise**2 + spread + (self.factors * max(0.002, 100 / self.module.examples)) ** 2
        )

    def sample(self, unconstrained: Tensor) -> Tensor:
        """Nearby simulations, or none for trials, whose fit `misspecified` judges all together."""
        return super().sample(unconstrained) if self.module.factors > 1 else self.observed[None][:0]

    def misspecified(self, draws: Tensor) -> list[int]:
        best = draws[self.log_likelihood(draws[:128]).argmax()]
        generator = torch.Generator().manual_seed(0)
        return uneven_channels(self.module, self.module.ranks(self._factors, self.theta(best), generator))

    def _members(self, unconstrained: Tensor) -> Tensor:
        return self.module.totals(self._all[0], self.theta(unconstrained)[None], self._all[1])[:, 0, 0]


def uneven_channels(module: EmulatorModule, channels: list[Tensor]) -> list[int]:
    """The first data column of each channel whose ranks fail Kolmogorov's test of uniformity."""
    found, structure = [], module.encoder.structure
    for ranks, places in zip(channels, structure.places.T[structure.given :], strict=True):
        even = (torch.arange(len(ranks), device=ranks.device) + 0.5) / max(len(ranks), 1)
        if len(ranks) and (ranks.sort().values - even).abs().max() > 0.03 + 2 / math.sqrt(len(ranks)):
            found.append(int(places[places >= 0][0]))
    return found
