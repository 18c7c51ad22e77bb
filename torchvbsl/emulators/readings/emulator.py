"""The emulator of independent readings: a generalised linear model in θ for each value of a data set.

    log p(x | θ) = -Σ_j [deviance(x_j, η_j(θ)) / φ_j(θ) + log φ_j(θ)] / 2 + a term in x alone

This is the extended quasi-likelihood (Nelder and Pregibon 1987), with the linear predictor `η` of `mean.py`.
Each dispersion `φ_j` is a constant of its own times a function of θ that its channel shares. So the rows
needed do not grow with the square of the number of readings, as they do for a full covariance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchvbsl.emulators.at_observation import AtObservation, ModuleSettings
from torchvbsl.emulators.base import Emulator
from torchvbsl.emulators.lattice import arranged
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import deviations_with, log_mean
from torchvbsl.emulators.polynomial.scales import Scales
from torchvbsl.emulators.polynomial.validity import ValidityOfRows
from torchvbsl.emulators.readings.autoregression import Autoregression
from torchvbsl.emulators.readings.doubts import are_not_independent, are_not_normal
from torchvbsl.emulators.readings.mean import Correction, Trend, trust_in_rows
from torchvbsl.emulators.readings.noise import BernoulliNoise, NormalNoise, possible_noises
from torchvbsl.emulators.rows import Rows
from torchvbsl.likelihoods.moments import variance_floor

_MOST_NUMBERS = 1.2e7
_TESTED_NUMBERS = 5e5
_TRIAL_READINGS, _TRIAL_ROWS = 48, 1000
_NUMBERS_IN_CACHE = 2**16
_ROWS_A_VARIANCE_FUNCTION = 25
_POINTS = 256


@dataclass
class Readings(ModuleSettings):
    """Independent readings around a smooth mean: normal, log-normal, counts, or zeros and ones."""

    takes_any_length = True

    def train(self, rows: Rows) -> "ReadingsEmulator":
        """Chooses the kind of noise by trial fits to a few readings, and then fits all of them."""
        columns, near = rows.varying.nonzero()[:, 0], (rows.near & rows.valid).nonzero()[:, 0]
        seen = torch.cat([rows.summaries[near[-_TRIAL_ROWS:]], rows.observed[None]])
        noise, *others = possible_noises(seen[:, columns])
        if others:
            some = (
                columns[
                    torch.randperm(len(columns), generator=rows.generator(), device="cpu")[
                        :_TRIAL_READINGS
                    ].to(columns.device)
                ]
                .sort()
                .values
            )
            trials = [ReadingsEmulator(rows, kind, some, _TRIAL_ROWS) for kind in (noise, *others)]
            theta, data = rows.theta[near[-_POINTS:]], rows.summaries[near[-_POINTS:]]
            scores = torch.stack([trial.log_prob(data, theta) for trial in trials]).nan_to_num(
                -1e9, -1e9, -1e9
            )
            noise = trials[int((scores - scores.amax(0)).clamp_min(-len(some)).sum(1).argmax())].noise
        return ReadingsEmulator(rows, noise, columns, max(200, int(_MOST_NUMBERS / len(columns))))

    def fit(self, rows: Rows) -> Emulator:
        return _ObservedReadings(self.train(rows), rows)

    def fewest_rows(self, dim: int, summary_count: int) -> int:
        return 30 + 6 * dim


class _ObservedReadings(AtObservation):
    """The readings at the observation. If their residuals pass, no other emulator can find more."""

    @cached_property
    def exhaustive(self) -> bool:  # type: ignore[override]
        return not self.lacks_fit


class ReadingsEmulator(EmulatorModule):
    """The model above for one kind of noise. Normal noise may be autoregressive along a channel."""

    local = True

    def __init__(self, rows: Rows, noise: NormalNoise, columns: Tensor, most: int) -> None:
        """Fits the readings in `columns`, from at most `most` near rows and half as many far ones."""
        super().__init__()
        self.noise, self._columns, self._constants = (
            noise,
            columns,
            rows.observed.masked_fill(rows.varying, 0.0),
        )
        far, near = ((rows.valid & where).nonzero()[:, 0] for where in (~rows.near, rows.near))
        far, near = far[:: 1 + 2 * len(far) // most], near[-most:]
        numbers = torch.cat([far, near])
        self._filter: Autoregression | None = None
        theta, target = rows.theta[numbers], self._target(rows.summaries[numbers])
        self._trend = Trend(theta, target, rows.near[numbers], rows.region, noise)
        rows.poll()
        theta, target, self.size = theta[len(far) :], target[len(far) :], len(near)
        eta = self._trend(theta)
        self._correction = Correction(theta, target, eta, rows.region, noise)
        values = self._correction.basis(theta)
        self._channels, previous, lags = _arrangement(rows, columns)
        tested = slice(-min(2000, max(200, int(_TESTED_NUMBERS / len(columns)))), None)
        if noise.is_normal:
            residuals = target[tested] - eta[tested] - self._correction(values[tested])
            found = Autoregression(residuals, previous, self._channels)
            if found.order:
                self._filter, target = found, found(target)
                self._trend.filter(found)
                eta = self._trend(theta)
                self._correction = Correction(theta, target, eta, rows.region, noise)
        mean, variance = noise.moments(eta.add_(self._correction(values)))
        trust = trust_in_rows(target, eta, torch.ones_like(near, dtype=torch.bool), noise)
        residuals = (target - mean).mul_(math.sqrt(self.size / self._correction.freedom))
        self._fit_dispersion(residuals, variance, trust, values, variance_floor(rows.resolution[columns]))
        self._tested = (
            residuals[tested] / (variance[tested] * self._dispersions(values[tested])).sqrt()
        ).float()
        self._tested_slopes = values[tested, self._correction.basis.groups == 1].float()
        self._lags, self._validity = lags, ValidityOfRows.of(rows)
        self._is_doubtful: bool | None = None

    def encode(self, data: Tensor) -> Tensor:
        """The readings on the noise's scale, then the term of their log density that needs no θ."""
        target = self._target(data)
        peak = self.noise.log_peak(target).sum(1, True)
        return torch.cat([target if self._filter is None else self._filter(target), peak], 1)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        values, trend = self._correction.basis(theta.flatten(0, 1)), self._trend.basis(theta.flatten(0, 1))
        encoded, peaks = encoded[:, :, :-1], encoded[:, :, -1:]
        log_shared = self._log_shared(values).unflatten(0, theta.shape[:2])[:, None]
        weights, deviances = self._channels / self._own[:, None], []
        coefficients = torch.cat([self._trend.coefficients, self._correction.coefficients])
        terms = torch.cat([trend, values], 1)[:, : len(coefficients)]
        groups = max(1, _NUMBERS_IN_CACHE // (encoded[0].numel() * theta.shape[1]))
        size = max(1, _NUMBERS_IN_CACHE // encoded[:groups].numel())
        for target, group in zip(
            encoded.split(groups), terms.unflatten(0, theta.shape[:2]).split(groups), strict=True
        ):
            parts = [
                self.noise.deviance(target[:, :, None], (part @ coefficients)[:, None]) @ weights
                for part in group.split(size, 1)
            ]
            deviances.append(torch.cat(parts, 2))
        total = (torch.cat(deviances) * (-log_shared).exp() + self._channels.sum(0) * log_shared).sum(3)
        total = peaks - (total + self._own.log().sum()) / 2
        return (total if self._validity is None else total + self._validity(theta)[:, None])[None]

    def sample(self, theta: Tensor, generator: torch.Generator) -> Tensor:
        values = self._correction.basis(theta)
        drawn = self.noise.sample(
            self._trend(theta) + self._correction(values), self._dispersions(values), generator
        )
        drawn = self.noise.data(drawn if self._filter is None else self._filter.inverse(drawn))
        return self._constants.repeat(len(theta), 1).index_copy_(1, self._columns, drawn)

    def deviations(self, data: Tensor, theta: Tensor) -> Tensor:
        theta = theta[:_POINTS]
        values = self._correction.basis(theta)
        mean, variance = self.noise.moments(self._trend(theta) + self._correction(values))
        residuals = (self.encode(data[None])[:, :-1] - mean) / (
            variance.mean(0) * self._dispersions(values)
        ).sqrt()
        covariance = (self._trend.covariance(theta) + self._correction.covariance(values)) * (
            residuals @ residuals.T
        )
        return deviations_with(covariance)

    def log_evidence(
        self, data: Tensor, theta: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log evidence and its error. None under a lack of fit or a mere quasi-likelihood."""
        if self.lacks_fit or not (self.noise.is_normal or self._own.log().abs().max() < 0.1):
            return None
        value, noise = log_mean(self.log_prob(data, theta) + log_weights)
        share = 1 / self.size + float(self._trend.covariance(theta[:_POINTS]).diagonal().median())
        return value, math.sqrt(noise**2 + len(data) * share + (len(data) * share) ** 2)

    @property
    def lacks_fit(self) -> bool:  # type: ignore[override]
        if self._is_doubtful is None:
            tested, directions = self._tested, self._correction.directions.float()
            self._is_doubtful = (
                self.noise.is_normal and are_not_normal(tested, self._tested_slopes)
            ) or are_not_independent(
                tested, directions, set(self._lags), not isinstance(self.noise, BernoulliNoise)
            )
        return self._is_doubtful

    def _target(self, data: Tensor) -> Tensor:
        return self.noise.target(data if len(self._columns) == data.shape[1] else data[:, self._columns])

    def _fit_dispersion(
        self, residuals: Tensor, variance: Tensor, trust: Tensor, values: Tensor, floor: Tensor
    ) -> None:
        self._scales, self._own, squares = None, torch.ones_like(floor), residuals.square()
        if isinstance(self.noise, BernoulliNoise):
            return
        sizes, weights = self._channels.sum(0), trust[:, None] / variance.mean(1, keepdim=True)
        self._own = self._own_dispersions(weights * squares, weights * variance, floor)
        if self.noise.is_normal:
            groups = self._correction.basis.groups
            ends = groups[: self._correction.basis.count_up_to(4)].bincount().cumsum(0).tolist()
            count = max([ends[1], *(end for end in ends if end <= self.size / _ROWS_A_VARIANCE_FUNCTION)])
            shared = (squares @ (self._channels / self._own[:, None]) / sizes).sqrt()
            self._scales = Scales(shared, values[:, :count], groups[:count], torch.zeros_like(sizes))
            shared = self._log_shared(values).exp() @ self._channels.T
            self._own = self._own_dispersions(squares / shared, variance, floor / shared.median(0).values)

    def _own_dispersions(self, squares: Tensor, variances: Tensor, floor: Tensor) -> Tensor:
        """The `[d]` ratios of mean square to mean variance, each shrunk towards its channel's."""
        expected = variances.mean(0).expand(squares.shape[1])
        ratios = (squares.mean(0) / expected).clamp_min(1e-200)
        sizes, some = self._channels.sum(0), slice(-1000, None)
        noise = (squares[some] / ratios - variances[some]).square().mean(0) / expected.square()
        noise = (noise / self.size).maximum(0 * noise if self.noise.is_normal else 1 / (expected * self.size))
        centres = self._channels @ ((ratios.log() / noise) @ self._channels / ((1 / noise) @ self._channels))
        offsets = ratios.log() - centres
        spread = self._channels @ ((offsets.square() - noise) @ self._channels / sizes).clamp_min(0)
        own = (centres + offsets * spread / (spread + noise)).exp()
        return own.maximum(floor) if self.noise.is_normal else own

    def _log_shared(self, values: Tensor) -> Tensor:
        """The `[B, channels]` logs of the factor of the dispersion that each channel shares."""
        if self._scales is None:
            return values.new_zeros(len(values), self._channels.shape[1])
        return self._scales.log_variance(values[:, : len(self._scales.coefficients)])[0]

    def _dispersions(self, values: Tensor) -> Tensor:
        return self._own * (self._log_shared(values).exp() @ self._channels.T)


def _arrangement(rows: Rows, columns: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """The readings' `[d, C]` channel indicators, their `[d]` predecessors or -1, and the lags to test."""
    device = columns.device
    places = arranged(torch.arange(len(rows.observed), device=device) if rows.places is None else rows.places)
    numbers = columns.new_full((len(rows.observed) + 1,), -1)
    numbers[columns] = torch.arange(len(columns), device=device)
    own, channel, previous = numbers[places], torch.zeros_like(columns), torch.zeros_like(columns)
    channel[own[own >= 0]] = torch.arange(places.shape[2], device=device).expand_as(own)[own >= 0]
    previous[own[own >= 0]] = pad(own, (0, 0, 1, -1), value=-1)[own >= 0]
    strides = [
        int(places.diff(dim=axis).float().median().abs()) for axis in range(3) if places.shape[axis] > 1
    ]
    return (
        one_hot(channel.unique(return_inverse=True)[1]).double(),
        previous,
        sorted({1, 2, 3, *strides} - {0}),
    )
