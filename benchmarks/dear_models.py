"""Deterministic models with stated noise, each with its exact posterior by sequential Monte Carlo."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numba
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, HalfNormal, LogNormal, NegativeBinomial, Normal, Poisson, Uniform

from torchvbsl.models import LynxHare
from torchvbsl.particles.smc import SMC
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.noise import Noise

PARTICLES = 6000
CACHE = Path(tempfile.gettempdir(), "torchvbsl_dear_references")


class Dear(NamedTuple):
    """The first four are the arguments of `fit`."""

    simulator: Callable[[Tensor], Tensor]
    prior: dict[str, Any]
    observed: Tensor
    noise: Any

    def log_likelihood(self) -> Callable[[Tensor], Tensor]:
        """The exact one, of `[B, p]` parameters."""
        noise, data = Noise(self.noise, Prior(self.prior).layout, self.observed), self.observed.reshape(1, -1)
        return lambda theta: noise.log_prob(data, self.simulator(theta[:, noise.columns]), theta)

    def exact_draws(self) -> Tensor:
        file = CACHE / f"{joblib.hash(self.observed.numpy())}.pt"
        if not file.exists():
            prior, likelihood = Prior(self.prior), self.log_likelihood()
            sampler = SMC(
                lambda u: torch.stack([prior.log_prob(u), likelihood(prior.map.to_parameters(u))], 1),
                torch.Generator().manual_seed(0),
            )
            particles, _ = sampler.temper(sampler.start(prior.sample(PARTICLES, 0)), (1, 0), (1, 1))
            for _ in range(6):
                particles = sampler.move(particles, torch.ones(2).double(), 2)
            CACHE.mkdir(exist_ok=True)
            torch.save(prior.map.to_parameters(particles.unconstrained), file)
        return torch.load(file)


def _observed_at(truth: list[float], simulator: Callable, prior: dict[str, Any], noise: Any) -> Dear:
    theta, layout = _numbers(truth)[None], Prior(prior).layout
    clean = simulator(theta[:, Noise(noise, layout, [0.0]).columns])
    observed = Noise(noise, layout, clean[0]).sample(clean, theta, 0).view(clean.shape[1:])
    return Dear(simulator, prior, observed, noise)


def _numbers(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def _around(medians: Any, sd: float) -> LogNormal:
    return LogNormal(_numbers(medians).log(), sd)


@numba.njit
def _runge_kutta(
    slopes: Any, theta: np.ndarray, start: np.ndarray, step: float, steps: int, count: int
) -> Any:
    """`[B, count, states]`: the states after every so many `steps`. `slopes` fills its last argument."""
    paths = np.empty((len(theta), count, start.shape[1]))
    probe, slope, total = np.empty(start.shape[1]), np.zeros(start.shape[1]), np.empty(start.shape[1])
    for row in range(len(theta)):
        state, rates = start[row].copy(), theta[row]
        for index in range(count * steps):
            total[:] = 0
            for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                for k in range(len(state)):
                    probe[k] = state[k] + ahead * step * slope[k]
                slopes(probe, (index + ahead) * step, rates, slope)
                for k in range(len(state)):
                    total[k] += weight * slope[k]
            for k in range(len(state)):
                state[k] += step * total[k] / 6
                paths[row, index // steps, k] = state[k]
    return paths


def _solved(slopes: Any, theta: Tensor, start: list[Any], step: float, steps: int, count: int) -> Tensor:
    states = torch.stack([_numbers(value).expand(len(theta)) for value in start], 1)
    rates = theta.double().contiguous().numpy()
    return torch.from_numpy(_runge_kutta(slopes, rates, states.numpy(), step, steps, count))


def _log_normal(clean: Tensor, sigma: Tensor) -> LogNormal:
    return LogNormal(clean.log(), sigma.view(-1, *[1] * (clean.ndim - 1)))


def _normal(clean: Tensor, sigma: Tensor) -> Normal:
    return Normal(clean, sigma.view(-1, *[1] * (clean.ndim - 1)))


def growth() -> Dear:
    """A logistic curve, seen to 1% of its height."""
    times = torch.arange(1.0, 21).double()
    prior = {"rate": _around(0.5, 0.7), "capacity": Uniform(20.0, 300.0)}
    return _observed_at(
        [0.4, 100], lambda t: t[:, 1:] / (1 + (t[:, 1:] / 2 - 1) * (-t[:, :1] * times).exp()), prior, 1.0
    )


@numba.njit
def _excitable(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    slope[0], slope[1] = p[2] * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - p[0] + p[1] * x[1]) / p[2]


def neuron() -> Dear:
    """The FitzHugh-Nagumo equations, over two spikes."""
    prior = {"a": Uniform(0.0, 0.8), "b": Uniform(0.0, 0.8), "c": Uniform(1.0, 5.0)}
    return _observed_at(
        [0.2, 0.2, 3], lambda t: _solved(_excitable, t, [-1.0, 1.0], 0.05, 10, 40), prior, 0.25
    )


def drug(times: int = 12) -> Dear:
    """An oral dose in one compartment."""
    hours = torch.logspace(-0.6, 1.4, times).double()

    def simulate(theta: Tensor) -> Tensor:
        absorption, clearance, volume = theta.T[..., None]
        gap = absorption - clearance / volume
        return 300 * absorption / volume * (-clearance / volume * hours).exp() * -(-gap * hours).expm1() / gap

    prior = {"absorption": _around(1.0, 0.6), "clearance": _around(3.0, 0.6), "volume": _around(30.0, 0.5)}
    return _observed_at([1.5, 2.5, 35, 0.1], simulate, prior | {"sigma": HalfNormal(0.3)}, _log_normal)


def reservoir() -> Dear:
    """A store that spills above a level, so that its outflow has kinks in every parameter."""
    rain = 12 * torch.rand(60, generator=torch.Generator().manual_seed(1)).double() ** 4

    def simulate(theta: Tensor) -> Tensor:
        (capacity, seepage, spill), level, flows = theta.T, 10.0, []
        for amount in rain:
            level = level + amount
            flows.append(seepage * level + spill * (level - capacity).clamp_min(0))
            level = level - flows[-1]
        return torch.stack(flows, 1)

    prior = {"capacity": Uniform(5.0, 40.0), "seepage": Uniform(0.01, 0.2), "spill": Uniform(0.1, 0.8)}
    return _observed_at([22, 0.06, 0.45, 0.15], simulate, prior | {"sigma": HalfNormal(0.3)}, _log_normal)


def oscillator() -> Dear:
    """A damped swing."""
    times = torch.linspace(0, 10, 50).double()

    def simulate(theta: Tensor) -> Tensor:
        height, frequency, damping, phase = theta.T[..., None]
        return height * (-damping * times).exp() * (frequency * times + phase).cos()

    prior = {"height": _around(1.0, 0.7), "frequency": _around(1.5, 0.3), "damping": _around(0.3, 0.7)}
    prior |= {"phase": Uniform(-1.5, 1.5), "sigma": HalfNormal(0.3)}
    return _observed_at([1.5, 1.8, 0.2, 0.4, 0.1], simulate, prior, _normal)


@numba.njit
def _seir(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    infections = p[0] * x[0] * x[2] / 1e5
    slope[0], slope[1], slope[2] = -infections, infections - p[1] * x[1], p[1] * x[1] - p[2] * x[2]


def epidemic() -> Dear:
    """An SEIR curve, of which an unknown share is counted."""

    def simulate(theta: Tensor) -> Tensor:
        return _solved(_seir, theta, [1e5, theta[:, 3], 0.0], 0.5, 8, 30)[..., 2]

    prior = {"contact": _around(0.5, 0.5), "onset": _around(0.25, 0.3), "recovery": _around(0.2, 0.4)}
    prior |= {"seeds": _around(20.0, 1.0), "counted": Beta(2.0, 20.0)}
    truth = [0.55, 0.22, 0.18, 30, 0.03]
    return _observed_at(truth, simulate, prior, lambda clean, counted: Poisson(counted[:, None] * clean))


@numba.njit
def _enzyme(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    first, second = p[0] * x[0] / (p[1] + x[0]), p[2] * x[1] / (p[3] + x[1])
    slope[0], slope[1], slope[2] = -first - p[4] * x[0], first - second, second - p[5] * x[2]


def enzymes() -> Dear:
    """Two saturating reactions in a chain, seen to 1% of the dose."""
    prior = {"rates": _around([1.0, 4.0, 0.7, 3.0, 0.05, 0.1], 0.6)}
    truth = [1.4, 3.0, 0.6, 4.0, 0.04, 0.15]
    return _observed_at(truth, lambda t: _solved(_enzyme, t, [10.0, 0.0, 0.0], 0.25, 8, 15), prior, 0.1)


@numba.njit
def _genes(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    slope[0] = p[0] / (1 + (x[2] / p[3]) ** 2) - p[4] * x[0]
    slope[1], slope[2] = p[1] * x[0] - p[5] * x[1], p[2] * x[1] - p[6] * x[2]


def feedback() -> Dear:
    """A gene whose product, two steps on, represses it."""
    prior = {"rates": _around([2.0, 1.0, 1.0, 2.0, 0.4, 0.4, 0.4], 0.5), "sigma": HalfNormal(0.2)}
    truth = [2.6, 0.8, 1.3, 1.5, 0.3, 0.5, 0.35, 0.05]
    return _observed_at(truth, lambda t: _solved(_genes, t, [0.1] * 3, 0.125, 12, 14), prior, _log_normal)


@numba.njit
def _changing_contact(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    knot = min(int(time / 15), 6)
    infections = (p[knot] + (p[knot + 1] - p[knot]) * (time / 15 - knot)) * x[0] * x[1] / 1e6
    slope[0], slope[1] = -infections, infections - 0.2 * x[1]


def waves() -> Dear:
    """An epidemic whose contact rate changes every 15 days, with overdispersed counts of new cases."""

    def simulate(theta: Tensor) -> Tensor:
        return -_solved(_changing_contact, theta, [1e6, theta[:, 8]], 1.0, 3, 36)[..., 0].diff(dim=1)

    def noise(clean: Tensor, size: Tensor) -> NegativeBinomial:
        return NegativeBinomial(size[:, None], logits=(clean / size[:, None]).log())

    prior = {"contact": _around([0.25] * 8, 0.35), "seeds": _around(50.0, 1.0), "size": _around(20.0, 1.0)}
    return _observed_at([0.36, 0.33, 0.17, 0.14, 0.2, 0.3, 0.28, 0.18, 40, 30], simulate, prior, noise)


def aquifer() -> Dear:
    """Steady flow through a rod with 15 unknown modes of log conductivity. The heads are seen to 1%."""
    x, modes = (torch.arange(120).double() + 0.5) / 120, torch.arange(1, 16).double()[:, None]
    basis, loads = (math.pi * modes * x).cos() / modes, torch.stack([x, (x > 0.3) * 0.6, (x > 0.7) * 0.8])

    def simulate(theta: Tensor) -> Tensor:
        resistance = (-theta.double() @ basis).exp()[:, None]
        flux = (resistance * loads).sum(2, True) / resistance.sum(2, True) - loads
        return (resistance * flux).cumsum(2)[..., 3:-4:6] / 120

    truth = 0.6 * torch.randn(15, generator=torch.Generator().manual_seed(2))
    return _observed_at(truth.tolist(), simulate, {"modes": Normal(_numbers([0.0] * 15), 0.6)}, 0.0012)


@numba.njit
def _predation(x: np.ndarray, time: float, p: np.ndarray, slope: np.ndarray) -> None:
    slope[0], slope[1] = p[0] - p[1] * math.exp(x[1]), p[3] * math.exp(x[0]) - p[2]


def lynx_hare() -> Dear:
    """The built-in model, with a solver that is quick enough for the reference."""
    model = LynxHare().build()

    def simulate(theta: Tensor) -> Tensor:
        later = _solved(_predation, theta, [theta[:, 4].log(), theta[:, 5].log()], 0.1, 10, 20).exp()
        return torch.cat([theta[:, None, 4:], later], 1)

    return Dear(simulate, model.prior, model.observed, model.noise)


OTHERS = (growth, neuron, drug, reservoir, oscillator, epidemic, enzymes, feedback, waves, aquifer)
MODELS: dict[str, Callable[[], Dear]] = {model.__name__: model for model in (lynx_hare, *OTHERS)}
