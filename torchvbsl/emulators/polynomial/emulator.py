"""The polynomial emulator: a synthetic likelihood (Wood 2010) whose moments are regressions on θ.

    p(s | θ) = P(valid | θ) N(s; m(θ), Σ(θ))

The mean `m`, the log variances and the logit of `P` are polynomials in θ, fitted to the near rows.
`regression.py` gives the form of `Σ`. Rows with outlying summaries count as invalid.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.emulators.at_observation import AtObservation, ModuleSettings
from torchvbsl.emulators.base import Emulator
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import deviations_with, log_mean
from torchvbsl.emulators.polynomial import residual_tests
from torchvbsl.emulators.polynomial.ranks import NormalScores
from torchvbsl.emulators.polynomial.regression import Prediction, Regression, standardise
from torchvbsl.emulators.polynomial.uncertainty import density_error, likelihood_covariance
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.likelihoods.moments import variance_floor

_MOST_NUMBERS = 1.2e7
_TESTED_ROWS = 4000
_FENCE = 8.0
"""How far out a summary must lie to be an outlier, in widths of the central 80% of the rows."""


@dataclass
class Polynomial(ModuleSettings):
    """Gaussian summaries near the posterior. Where that holds, this needs the fewest simulations."""

    def train(self, rows: Rows) -> "PolynomialEmulator":
        theta, summaries = _inside(rows)
        fence = Fence(summaries[-_TESTED_ROWS:], rows)
        return PolynomialEmulator(rows, theta, summaries, fence, variance_floor(rows.resolution), 1e-10)

    def fit(self, rows: Rows) -> Emulator:
        return _WithOwnResiduals(self.train(rows), rows)

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return 16 + 3 * dim + summary_count * 5 // 4


@dataclass
class RankPolynomial(Polynomial):
    """The polynomial on normal scores, which resist outliers. It leads from the start to the posterior."""

    def train(self, rows: Rows) -> "PolynomialEmulator":
        theta, summaries = _inside(rows)
        scores = NormalScores(summaries[summaries[:, 0].isfinite()])
        floor, ridge = torch.full_like(rows.observed, 1e-3), 0.1 * len(rows.observed) / len(theta)
        return PolynomialEmulator(rows, theta, summaries, scores, floor, ridge)


class Fence(TensorModule):
    """Turns outlying rows into NaN. The likelihood stays exact, since it includes the chance of one."""

    def __init__(self, summaries: Tensor, rows: Rows) -> None:
        super().__init__()
        low, high = summaries.nanquantile(summaries.new_tensor([0.1, 0.9]), dim=0)
        margin = (_FENCE * (high - low + rows.resolution)).where(high > low, math.inf)
        self._low, self._high = low.minimum(rows.observed) - margin, high.maximum(rows.observed) + margin

    def forward(self, values: Tensor) -> Tensor:
        return values.where(((values > self._low) & (values < self._high)).all(-1, keepdim=True), math.nan)


class PolynomialEmulator(EmulatorModule):
    """The fitted regression. `prepare` maps summaries to what is regressed, or to NaN for a failure."""

    local = True

    def __init__(
        self, rows: Rows, theta: Tensor, summaries: Tensor, prepare: TensorModule, floor: Tensor, ridge: float
    ) -> None:
        super().__init__()
        self._prepare, summaries = prepare, prepare(summaries)
        self.regression = Regression(theta, summaries, rows.region, floor, ridge, rows.poll)
        self.size = self.regression.rows
        # Past its radius the basis is held level, so residuals there would show a false lack of fit.
        z = rows.region.whiten(theta[:, : rows.region.dim])
        is_tested = summaries[:, 0].isfinite() & (z.norm(dim=1) <= rows.region.radius)
        recent = is_tested.nonzero()[-_TESTED_ROWS:, 0]
        self._recent_theta, self._recent_summaries = theta[recent], summaries[recent]
        self._recent_z = z[recent]
        self._is_doubtful: bool | None = None

    def encode(self, data: Tensor) -> Tensor:
        return self._prepare(data)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        regression, shape = self.regression, (len(theta), encoded.shape[1], theta.shape[1])
        at = regression.predict(theta.flatten(0, 1))
        at = Prediction(*(v.view(shape[0], 1, shape[2], -1).expand(*shape, -1).flatten(0, 2) for v in at))
        tame = regression.log_prob(at, encoded.nan_to_num()[:, :, None].expand(*shape, -1).flatten(0, 2))
        wild = (-regression.log_chance(at).expm1()).clamp_min(1e-12).log()
        return tame.view(shape).where(encoded[:, :, :1].isfinite(), wild.view(shape))[None]

    def sample(self, theta: Tensor, generator: torch.Generator) -> Tensor:
        at = self.regression.predict(theta)
        noise = torch.randn(at.mean.shape, generator=generator, dtype=torch.float64, device="cpu")
        return self.regression.coloured(noise.to(theta.device), at)

    def deviations(self, data: Tensor, theta: Tensor) -> Tensor:
        return deviations_with(likelihood_covariance(self.regression, theta, self.encode(data)))

    def log_evidence(
        self, data: Tensor, theta: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        regression = self.regression
        if self.lacks_fit or (regression.predict(theta).floor_share > 0.02).double().mean() > 0.05:
            return None
        values = self.log_prob(data, theta) + log_weights
        typical = theta[torch.multinomial(values.softmax(0).cpu(), 64, True, generator=generator)]
        observed = regression.residuals(regression.predict(typical), self.encode(data))
        whitened = regression.whiten(self.residuals()[1], regression.predict(self._recent_theta))
        value, noise = log_mean(values)
        return value, math.hypot(noise, density_error(whitened, observed, self.size))

    def figures(self, data: Tensor, theta: Tensor) -> dict[str, float]:
        """The nats by which the best of the draws fits the data worse than a typical simulation."""
        distances = (
            self.regression.residuals(self.regression.predict(theta), self.encode(data)).square().sum(1)
        )
        return {"pool/shortfall": max(0.0, float(distances.min()) - len(data)) / 2}

    @property
    def lacks_fit(self) -> bool:  # type: ignore[override]
        if self._is_doubtful is None:
            residuals = self.residuals()[1]
            self._is_doubtful = residual_tests.not_gaussian(residuals) or residual_tests.patterned(
                self._recent_z, residuals
            )
        return self._is_doubtful

    def residuals(self) -> tuple[Tensor, Tensor]:
        """The latest rows' residuals over their sds: plain, and with noise that fills a variance floor."""
        at = self.regression.predict(self._recent_theta)
        residuals = self._recent_summaries - at.mean
        return residuals * (-0.5 * at.log_variance).exp(), standardise(
            residuals, at.log_variance, at.floor_share
        )


class _WithOwnResiduals(AtObservation):
    """The polynomial at the observation, which draws summaries by reusing its residuals."""

    module: PolynomialEmulator

    def sample(self, unconstrained: Tensor) -> Tensor:
        """The fitted mean and sd with the rows' own residuals, whose tails may be heavier than Gaussian."""
        at, residuals = self.module.regression.predict(self.theta(unconstrained)), self.module.residuals()[0]
        picks = torch.arange(len(unconstrained), device=unconstrained.device) % len(residuals)
        return at.mean + residuals[picks] * (0.5 * at.log_variance).exp()


def _inside(rows: Rows) -> tuple[Tensor, Tensor]:
    """The θ and summaries of the latest near rows, as many as memory allows."""
    dim = len(rows.observed)
    chosen = rows.near.nonzero()[-int(max(6 * dim, _MOST_NUMBERS / dim)) :, 0]
    return rows.theta[chosen], rows.summaries[chosen]
