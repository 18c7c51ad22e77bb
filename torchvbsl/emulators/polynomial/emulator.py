"""The regression behind the emulator's seam: which rows it takes, and what it says of itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchvbsl.emulators.base import Emulator, EmulatorSettings, Rows, log_mean
from torchvbsl.emulators.polynomial import residual_tests
from torchvbsl.emulators.polynomial.ranks import NormalScores
from torchvbsl.emulators.polynomial.regression import Prediction, Regression, standardise
from torchvbsl.emulators.polynomial.uncertainty import density_error, posterior_error
from torchvbsl.likelihoods.moments import variance_floor

_MOST_NUMBERS = 1.2e7
_TESTED_ROWS = 4000
_FENCE = 8.0
"""In widths of the central 80% of the rows."""


@dataclass
class Polynomial(EmulatorSettings):
    """Gaussian summaries near the posterior. It needs the fewest simulations where that is so."""

    def fit(self, rows: Rows) -> Emulator:
        unconstrained, summaries = _inside(rows)
        # The likelihood stays exact if wild rows count as failures: their chance is a factor of it.
        low, high = summaries[-_TESTED_ROWS:].nanquantile(summaries.new_tensor([0.1, 0.9]), dim=0)
        margin = (_FENCE * (high - low + rows.resolution)).where(high > low, math.inf)
        low, high = low.minimum(rows.observed) - margin, high.maximum(rows.observed) + margin

        def tame(values: Tensor) -> Tensor:
            return values.where(((values > low) & (values < high)).all(-1, keepdim=True), math.nan)

        return PolynomialEmulator(
            rows, unconstrained, summaries, tame, variance_floor(rows.resolution), 1e-10
        )

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return 16 + 3 * dim + summary_count * 5 // 4


@dataclass
class RankPolynomial(Polynomial):
    """The same on normal scores, which no outlier can spoil. For the way from the start to the posterior."""

    def fit(self, rows: Rows) -> Emulator:
        unconstrained, summaries = _inside(rows)
        scores = NormalScores(summaries[summaries[:, 0].isfinite()])
        floor, ridge = torch.full_like(rows.observed, 1e-3), 0.1 * len(rows.observed) / len(unconstrained)
        return PolynomialEmulator(rows, unconstrained, summaries, scores, floor, ridge)


class PolynomialEmulator(Emulator):
    """`prepare` maps summaries to what is regressed, and to NaN for those that count as failures."""

    local = True
    particles = 1024

    def __init__(
        self,
        rows: Rows,
        unconstrained: Tensor,
        summaries: Tensor,
        prepare: Callable[[Tensor], Tensor],
        floor: Tensor,
        ridge: float,
    ) -> None:
        super().__init__(rows)
        self._nearby, self._prepare, self._target = rows.nearby, prepare, prepare(rows.observed)
        summaries = prepare(summaries)
        self.regression = Regression(
            unconstrained, summaries, rows.region, rows.natural, floor, ridge, rows.tick
        )
        self.size = self.regression.rows
        recent = summaries[:, 0].isfinite().nonzero()[-_TESTED_ROWS:, 0]
        self._recent = unconstrained[recent], summaries[recent]

    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        at = self.regression.predict(unconstrained.reshape(-1, unconstrained.shape[-1]))
        if summaries is self.observed:
            return self.regression.log_prob(at, self._target).reshape(unconstrained.shape[:-1])
        shape = torch.broadcast_shapes(unconstrained.shape[:-1], summaries.shape[:-1])
        at = Prediction(
            *(v.reshape(*unconstrained.shape[:-1], -1).expand(*shape, -1).flatten(0, -2) for v in at)
        )
        values = self._prepare(summaries).expand(*shape, -1).flatten(0, -2)
        tame = self.regression.log_prob(at, values.nan_to_num())
        wild = (-self.regression.log_chance(at).expm1()).clamp_min(1e-12).log()
        return tame.where(values[:, 0].isfinite(), wild).reshape(shape)

    def believed(self, unconstrained: Tensor) -> Tensor:
        return self._nearby(unconstrained)

    def error(self, draws: Tensor) -> Tensor:
        dim = draws.shape[1]
        # A few rows cannot show the curvature that would bias the fit, so they are never credited with much.
        blind = math.sqrt(min(100, 2 + 0.12 * (dim + 1) * (dim + 2)) / self.size)
        floor = torch.cat([draws.new_full((dim,), blind), draws.new_full((dim,), blind / 1.5)])
        return posterior_error(self.regression, draws, self._target).maximum(floor)

    def log_evidence(
        self, unconstrained: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        if (
            self.doubtful
            or (self.regression.predict(unconstrained).floor_share > 0.02).double().mean() > 0.05
        ):
            return None
        values, regression = self.log_likelihood(unconstrained) + log_weights, self.regression
        typical = unconstrained[torch.multinomial(values.softmax(0).cpu(), 64, True, generator=generator)]
        observed = regression.residuals(regression.predict(typical), self._target)
        at = regression.predict(self._recent[0])
        error = density_error(regression.whiten(self._residuals[1], at), observed, self.size)
        value, noise = log_mean(values)
        return value, math.hypot(noise, error)

    def figures(self, draws: Tensor) -> dict[str, float]:
        """By how many nats the best of the draws fits the observation worse than a typical simulation."""
        distances = self.regression.residuals(self.regression.predict(draws), self._target).square().sum(1)
        return {"pool/shortfall": max(0.0, float(distances.min()) - len(self._target)) / 2}

    def sample(self, unconstrained: Tensor) -> Tensor:
        """The fitted mean and sd, with the rows' own residuals."""
        at = self.regression.predict(unconstrained)
        picks = torch.arange(len(unconstrained), device=unconstrained.device) % len(self._residuals[0])
        return at.mean + self._residuals[0][picks] * (0.5 * at.log_variance).exp()

    @cached_property
    def doubtful(self) -> bool:
        z, (_, standardised) = self.region.whiten(self._recent[0]), self._residuals
        return residual_tests.not_gaussian(standardised) or residual_tests.patterned(z, standardised)

    @cached_property
    def _residuals(self) -> tuple[Tensor, Tensor]:
        """Over their sds: as they are, and with noise that makes up a count's variance floor."""
        unconstrained, summaries = self._recent
        at = self.regression.predict(unconstrained)
        plain = (summaries - at.mean) * (-0.5 * at.log_variance).exp()
        return plain, standardise(summaries - at.mean, at.log_variance, at.floor_share)


def _inside(rows: Rows) -> tuple[Tensor, Tensor]:
    """The latest rows that are near, as many as memory allows."""
    dim = len(rows.observed)
    chosen = rows.near.nonzero()[-int(max(6 * dim, _MOST_NUMBERS / dim)) :, 0]
    return rows.unconstrained[chosen], rows.summaries[chosen]
