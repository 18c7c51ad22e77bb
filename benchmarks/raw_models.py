"""Real models as simulators of their raw data, each with a reference that uses no emulator.

Eight are posteriors of posteriordb (Magnusson and others 2025), whose data and reference quantiles are read
from a file. The others have simulated data, and a reference from their exact likelihood.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.stats
import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Beta,
    Gamma,
    HalfCauchy,
    HalfNormal,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)

from torchvbsl.models import Model
from torchvbsl.particles.smc import SMC
from torchvbsl.priors.prior import Prior

LEVELS = (0.16, 0.5, 0.84)


class Raw(NamedTuple):
    model: Model
    quantiles: Callable[[], Tensor]
    """Gives the reference's `[3, p]` quantiles, at `LEVELS`."""


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _positive_normal(mean: float, sd: float) -> Any:
    return scipy.stats.truncnorm(-mean / sd, math.inf, mean, sd)


@numba.njit
def _predator_and_prey(theta: np.ndarray) -> np.ndarray:
    """The logs of both species in years 0 to 20, by Runge-Kutta steps of a twentieth of a year."""
    paths = np.empty((len(theta), 21, 2))
    for row in range(len(theta)):
        a, b, c, d = theta[row, :4]
        u, v = math.log(theta[row, 4]), math.log(theta[row, 5])
        for year in range(21):
            paths[row, year] = u, v
            for _ in range(20):
                du = dv = total_u = total_v = 0.0
                for ahead, weight in ((0.0, 1.0), (0.025, 2.0), (0.025, 2.0), (0.05, 1.0)):
                    du, dv = a - b * math.exp(v + ahead * dv), d * math.exp(u + ahead * du) - c
                    total_u, total_v = total_u + weight * du, total_v + weight * dv
                u, v = u + total_u / 120, v + total_v / 120
    return paths


def lynx_hare(data: dict) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        logs = torch.from_numpy(_predator_and_prey(theta.double().numpy()))
        return (logs + theta[:, None, 6:] * torch.randn_like(logs)).exp()

    rates = [_positive_normal(1, 0.5), _positive_normal(0.05, 0.05)] * 2
    prior = dict(zip("abcd", rates, strict=True)) | {
        "start": LogNormal(_tensor([math.log(10)] * 2), 1.0),
        "sigma": LogNormal(_tensor([-1.0] * 2), 1.0),
    }
    return Model(simulate, prior, _tensor([data["y_init"], *data["y"]]))


def eight_schools(data: dict) -> Model:
    prior = {"offset": Normal(torch.zeros(8), 1.0), "mu": Normal(0.0, 5.0), "tau": HalfCauchy(5.0)}
    sigma = torch.tensor(data["sigma"])
    return Model(lambda t: torch.normal(school_effects(t)[:, :8], sigma), prior, _tensor(data["y"]))


def school_effects(theta: Tensor) -> Tensor:
    """The reference is of each school's effect, where the prior is written for its offset."""
    return torch.cat([theta[:, 8:9] + theta[:, 9:] * theta[:, :8], theta[:, 8:]], 1)


def garch(data: dict) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        mu, alpha0, alpha1, beta1 = theta.T
        variance, values = torch.full_like(mu, 0.25), []
        for shock in torch.randn(len(data["y"]), len(theta)):
            values.append(mu + variance.sqrt() * shock)
            variance = alpha0 + (alpha1 * shock.square() + beta1) * variance
        return torch.stack(values, 1)

    prior = {
        "mu": Uniform(0.0, 10.0),
        "alpha0": Uniform(0.0, 10.0),
        "alpha1": Beta(1.0, 2.0),
        "beta1": lambda alpha1: Uniform(0.0, 1 - alpha1),
    }
    return Model(simulate, prior, _tensor(data["y"]))


def hidden_markov(data: dict) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        first, states = torch.rand(len(theta)) < 0.5, []
        for chance in torch.rand(len(data["y"]), len(theta)):
            states.append(first)
            first = chance < torch.where(first, theta[:, 0], theta[:, 1])
        return torch.normal(torch.where(torch.stack(states, 1), theta[:, 2:3], theta[:, 3:]), 1.0)

    prior = {"stay": Uniform(0.0, 1.0), "back": Uniform(0.0, 1.0), "mu": Normal(torch.tensor([3.0, 10.0]), 1)}
    return Model(simulate, prior, _tensor(data["y"]))


def arma(data: dict) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        mu, phi, moving, sigma = theta.T
        value, error, values = mu, torch.zeros_like(mu), []
        for shock in sigma * torch.randn(len(data["y"]), len(theta)):
            value, error = mu + phi * value + moving * error + shock, shock
            values.append(value)
        return torch.stack(values, 1)

    prior = {
        "mu": Normal(0.0, 10.0),
        "phi": Normal(0.0, 2.0),
        "theta": Uniform(-1.0, 1.0),
        "sigma": HalfCauchy(2.5),
    }
    return Model(simulate, prior, _tensor(data["y"]))


def _regression(design: Tensor, prior: dict, observed: list) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        theta = theta.double()
        return torch.normal(theta[:, :-1] @ design.T, theta[:, -1:])

    return Model(simulate, prior, _tensor(observed))


def kid_scores(data: dict) -> Model:
    design = _tensor([[1.0, iq] for iq in data["mom_iq"]])
    prior = {"beta": Normal(0.0, torch.tensor([100.0, 2.0])), "sigma": HalfCauchy(2.5)}
    return _regression(design, prior, data["kid_score"])


def narrow_regression(data: dict) -> Model:
    prior = {"beta": Normal(torch.zeros(5), 10.0), "sigma": HalfNormal(10.0)}
    return _regression(_tensor(data["X"]), prior, data["y"])


def gaussian_process(data: dict) -> Model:
    gaps = (_tensor(data["x"])[:, None] - _tensor(data["x"])).square()

    def simulate(theta: Tensor) -> Tensor:
        rho, alpha, sigma = theta.double().T[..., None, None]
        covariance = alpha**2 * (-gaps / (2 * rho**2)).exp() + (sigma + 1e-10) * torch.eye(len(gaps))
        return MultivariateNormal(gaps.new_zeros(len(gaps)), covariance).sample()

    prior = {"rho": Gamma(25.0, 4.0), "alpha": HalfNormal(2.0), "sigma": HalfNormal(1.0)}
    return Model(simulate, prior, _tensor(data["y"]))


POSTERIORDB = {
    "lynx_hare": ("hudson_lynx_hare-lotka_volterra", lynx_hare),
    "eight_schools": ("eight_schools-eight_schools_noncentered", eight_schools),
    "garch": ("garch-garch11", garch),
    "hidden_markov": ("hmm_example-hmm_example", hidden_markov),
    "arma": ("arma-arma11", arma),
    "kid_scores": ("kidiq-kidscore_momiq", kid_scores),
    "narrow_regression": ("sblrc-blr", narrow_regression),
    "gaussian_process": ("gp_pois_regr-gp_regr", gaussian_process),
}


def from_posteriordb(name: str, file: Path) -> Raw:
    key, build = POSTERIORDB[name]
    entry = json.loads(file.read_text())[key]
    # The second chance in a row of the transition matrix is one minus the first.
    rows = [
        row[1:4] for column, row in entry["quantiles"].items() if column not in ("theta1[2]", "theta2[2]")
    ]
    return Raw(build(entry["data"]), lambda: _tensor(rows).T)


def _exact(simulate: Callable, prior: dict, truth: list[float], log_likelihood: Callable) -> Raw:
    """Data simulated at `truth`, with a reference by SMC on `log_likelihood(theta, observed)`."""
    with torch.random.fork_rng():
        torch.manual_seed(2026)
        observed = simulate(_tensor([truth]))[0]

    def quantiles() -> Tensor:
        known = Prior(prior)

        def terms(points: Tensor) -> Tensor:
            return torch.stack(
                [known.log_prob(points), log_likelihood(known.map.to_parameters(points), observed)], 1
            )

        sampler = SMC(terms, torch.Generator().manual_seed(0))
        particles, _ = sampler.temper(sampler.start(known.sample(6000, 0)), (1.0, 0.0), (1.0, 1.0))
        draws = sampler.move(particles, _tensor([1.0, 1.0]), 5).unconstrained
        return known.map.to_parameters(draws).quantile(_tensor(LEVELS), dim=0)

    return Raw(Model(simulate, prior, observed), quantiles)


def _of_a_distribution(given: Callable[[Tensor], Any], prior: dict, truth: list[float]) -> Raw:
    def log_likelihood(theta: Tensor, observed: Tensor) -> Tensor:
        return given(theta).log_prob(observed).flatten(1).sum(1)

    return _exact(lambda theta: given(theta.double()).sample(), prior, truth, log_likelihood)


def two_normals() -> Raw:
    def simulate(theta: Tensor) -> Tensor:
        first = torch.rand(len(theta), 1000) < theta[:, 4:]
        return torch.normal(*(torch.where(first, theta[:, i, None], theta[:, i + 1, None]) for i in (0, 2)))

    def log_likelihood(theta: Tensor, observed: Tensor) -> Tensor:
        low, high = (
            Normal(theta[:, i, None], theta[:, i + 2, None], False).log_prob(observed) for i in (0, 1)
        )
        return torch.logaddexp(low + theta[:, 4:].log(), high + (-theta[:, 4:]).log1p()).sum(1)

    prior = {
        "low": Normal(0.0, 2.0),
        "high": lambda low: Uniform(low, low + 10),
        "sigma": HalfNormal(torch.full((2,), 2.0)),
        "share": Beta(5.0, 5.0),
    }
    return _exact(simulate, prior, [-2.7, 2.9, 1.0, 1.0, 0.62], log_likelihood)


def autoregression(length: int, slopes: list[float], prior: dict, level_and_sd: tuple = ()) -> Raw:
    """A series that starts from zeros. Its level and sd are 0 and 1 unless they are parameters too."""
    order = len(slopes)

    def parts(theta: Tensor) -> tuple[Tensor, Any, Any]:
        return theta[:, :order], *(theta[:, order:].T[..., None] if level_and_sd else (0.0, 1.0))

    def simulate(theta: Tensor) -> Tensor:
        weights, level, sd = parts(theta)
        shocks = level + sd * torch.randn(len(theta), length, dtype=theta.dtype)
        return torch.from_numpy(_filtered(weights.contiguous().numpy(), shocks.numpy()))

    def log_likelihood(theta: Tensor, observed: Tensor) -> Tensor:
        weights, level, sd = parts(theta)
        lags = torch.cat([observed.new_zeros(order), observed[:-1]]).unfold(0, order, 1).flip(1)
        return Normal(level + weights @ lags.T, sd, False).log_prob(observed).sum(1)

    return _exact(simulate, prior, [*slopes, *level_and_sd], log_likelihood)


@numba.njit
def _filtered(weights: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    for row in range(len(shocks)):
        for time in range(shocks.shape[1]):
            for lag in range(min(time, weights.shape[1])):
                shocks[row, time] += weights[row, lag] * shocks[row, time - 1 - lag]
    return shocks


def random_field(side: int) -> Raw:
    """A periodic Gaussian field with a Matérn spectrum, seen through white noise."""
    waves = (2 * (math.pi * torch.arange(side).double() / side).sin()).square()

    levels, kinds, counts = (
        (waves[:, None] + waves).round(decimals=10).unique(return_inverse=True, return_counts=True)
    )

    def spectrum(theta: Tensor) -> Tensor:
        """At each of the distinct `levels`."""
        sd, length, noise = theta.double().T[..., None]
        shape = (1 + length**2 * levels) ** -2
        return sd**2 * shape / (shape * counts).sum(1, True) * side**2 + noise**2

    def simulate(theta: Tensor) -> Tensor:
        white = torch.fft.fft2(torch.randn(len(theta), side, side))
        return torch.fft.ifft2(white * spectrum(theta).sqrt().float()[:, kinds]).real

    def log_likelihood(theta: Tensor, observed: Tensor) -> Tensor:
        power = kinds.flatten().bincount(torch.fft.fft2(observed.double()).abs().square().flatten() / side**2)
        return torch.cat(
            [-(power / s + counts * s.log()).sum(1) / 2 for s in map(spectrum, theta.split(256))]
        )

    prior = {"sd": Uniform(0.2, 3.0), "length": Uniform(0.5, 6.0), "noise": Uniform(0.05, 1.0)}
    return _exact(simulate, prior, [1.0, 2.0, 0.3], log_likelihood)


def _design(rows: int) -> Tensor:
    covariates = torch.randn(rows, 2, generator=torch.Generator().manual_seed(rows), dtype=torch.float64)
    return torch.cat([torch.ones(rows, 1), covariates], 1)


def generalised_regression(rows: int, noise: Callable, truth: list[float], **prior: Any) -> Raw:
    design = _design(rows)
    return _of_a_distribution(
        lambda theta: noise(theta[:, :3] @ design.T, *theta[:, 3:].T[..., None]),
        {"beta": Normal(torch.zeros(3), 2.0), **prior},
        truth,
    )


def two_channels() -> Raw:
    """A series of 100 steps whose first channel drives the second, in which every tenth value is a gap."""

    def means(theta: Tensor, before: Tensor) -> Tensor:
        a, b, c = theta.T[:3, :, None]
        return torch.stack([a * before[..., 0], b * before[..., 0] + c * before[..., 0].square()], -1)

    def simulate(theta: Tensor) -> Tensor:
        values = [theta.new_zeros(len(theta), 1, 2)]
        for _ in range(100):
            values.append(torch.normal(means(theta, values[-1]), theta[:, 3:, None]))
        return torch.cat(values[1:], 1)

    def log_likelihood(theta: Tensor, observed: Tensor) -> Tensor:
        before = torch.cat([observed.new_zeros(1, 2), observed[:-1]])
        return Normal(means(theta, before[None]), theta[:, 3:, None], False).log_prob(observed).nansum((1, 2))

    prior = {"a": Uniform(-1.0, 1.0), "b": Normal(0.0, 1.0), "c": Normal(0.0, 1.0), "sigma": HalfNormal(2.0)}
    raw = _exact(simulate, prior, [0.6, 0.5, -0.3, 0.8], log_likelihood)
    raw.model.observed[::10, 1] = math.nan
    return raw


_SLOPE = {"slope": Uniform(-0.9, 0.9)}
EXACT: dict[str, Callable[[], Raw]] = {
    "two_normals": two_normals,
    "field_32": lambda: random_field(32),
    "field_128": lambda: random_field(128),
    "ar1_30": lambda: autoregression(30, [0.5], _SLOPE),
    "ar1_500": lambda: autoregression(500, [0.5], _SLOPE),
    "ar1_5000": lambda: autoregression(5000, [0.5], _SLOPE),
    "ar5": lambda: autoregression(
        195,
        [0.69, 0.44, 0.1, -0.04, -0.3],
        {"slopes": Normal(torch.zeros(5), 1.0), "level": Normal(0.0, 10.0), "sigma": HalfCauchy(2.5)},
        (0.0, 0.15),
    ),
    "two_channels": two_channels,
    "long_regression": lambda: generalised_regression(
        1192, Normal, [1.0, 0.5, -0.3, 0.9], sd=HalfNormal(2.0)
    ),
    "logistic": lambda: generalised_regression(600, lambda m: Bernoulli(logits=m), [0.3, 1.0, -0.6]),
    "poisson": lambda: generalised_regression(
        300, lambda m: Poisson(m.clamp_max(30).exp()), [1.0, 0.5, -0.3]
    ),
    "robust_regression": lambda: generalised_regression(
        300, lambda m, sd: StudentT(3.0, m, sd), [1.0, 0.5, -0.3, 0.9], sd=HalfNormal(2.0)
    ),
}
