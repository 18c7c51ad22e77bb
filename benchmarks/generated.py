"""A generator of problems whose likelihood is known, so that any fit to them can be judged.

`generate(number)` gives the same problem for the same number. The kinds take turns, and the number also seeds
each problem's size, coefficients, prior and data.
"""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Distribution,
    Gamma,
    HalfNormal,
    LogNormal,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)
from torch.nn.functional import pad

from torchvbsl.particles.smc import SMC
from torchvbsl.priors.prior import Prior

_PARTICLES, _SNAPSHOTS = 4096, 5


class Generated(NamedTuple):
    priors: list[Distribution]
    simulate: Callable[[Tensor], Tensor]
    log_likelihood: Callable[[Tensor, Tensor], Tensor]
    """From `[B, p]` parameters and one data set to `[B]`."""
    trials: int = 0
    """The number of observed trials, if a simulation is one trial."""
    kind: str = ""
    observed: Any = None

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that describe the problem."""
        prior = {f"t{index}": one for index, one in enumerate(self.priors)}
        trials = self.trials > 0
        return {"simulator": self.simulate, "prior": prior, "observed": self.observed, "trials": trials}

    def exact_draws(self) -> Tensor:
        """`[n, p]` draws from the posterior, by tempering the exact likelihood and then moving on."""
        prior = Prior(self.arguments["prior"])

        def terms(unconstrained: Tensor) -> Tensor:
            parts = prior.map.to_user(unconstrained).split(max(16, 2**17 // self.observed.numel()))
            values = torch.cat([self.log_likelihood(part, self.observed) for part in parts])
            return torch.stack([prior.log_prob(unconstrained), values.nan_to_num(-math.inf)], 1)

        sampler = SMC(terms, torch.Generator().manual_seed(0))
        particles, _ = sampler.temper(sampler.start(prior.sample(_PARTICLES, 0)), (1.0, 0.0), (1.0, 1.0))
        snapshots, height = [], -math.inf
        while (now := float(particles.terms.sum(1).mean())) > height:  # in a funnel the particles lag behind
            for _ in range(3):
                particles, height = sampler.move(particles, particles.terms.new_ones(2), 3), now
        for _ in range(_SNAPSHOTS):
            particles = sampler.move(particles, particles.terms.new_ones(2), 2)
            snapshots.append(particles.unconstrained)
        return prior.map.to_parameters(torch.cat(snapshots))


def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def _normals(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    """A number that is uniform in its logarithm."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _size(rng: random.Random, low: int, high: int) -> int:
    return round(log_uniform(rng, low - 0.4, high + 0.4))


def _locations(rng: random.Random, count: int, width: float) -> list[Distribution]:
    """Normal or uniform priors around zero."""
    normal, uniform = Normal(_number(0), width), Uniform(_number(-2 * width), 2 * width)
    return [rng.choice([normal, uniform]) for _ in range(count)]


def _scale(rng: random.Random, typical: float) -> Distribution:
    spread = Uniform(_number(typical / 5), 3 * typical)
    return rng.choice([LogNormal(_number(math.log(typical)), 0.7), HalfNormal(_number(2 * typical)), spread])


def _independent(priors: list[Distribution], law: Callable[[Tensor], Distribution]) -> Generated:
    """A problem whose entries are independent given θ, with the distribution that `law` gives."""
    return Generated(
        priors, lambda theta: law(theta).sample(), lambda theta, x: law(theta).log_prob(x).sum(1)
    )


def linear(rng: random.Random) -> Generated:
    """Up to 20 parameters and correlated normal noise, under a prior up to 1,000 times too wide."""
    dim = rng.choice([1, 2, 3, 5, 8, 12, 16, 20])
    count = dim + rng.randint(0, dim + 2)
    slopes = _normals(dim, count) / math.sqrt(count)
    mixing = torch.eye(count, dtype=torch.float64) + 0.5 * _normals(count, count).tril(-1) / math.sqrt(count)
    inverse, sd = mixing.inverse(), log_uniform(rng, 0.1, 1)
    return Generated(
        _locations(rng, dim, rng.choice([1, 1, 10, 100])),
        lambda theta: theta @ slopes + sd * _normals(len(theta), count) @ mixing,
        lambda theta, x: -((x - theta @ slopes) @ inverse / sd).square().sum(1) / 2,
    )


def curved(rng: random.Random) -> Generated:
    """A mean that bends, and noise whose size follows the parameters."""
    dim = _size(rng, 1, 8)
    count, bend, sd = dim + rng.randint(1, 4), rng.uniform(0, 0.6), log_uniform(rng, 0.05, 0.5)
    slopes, waves, sizes = (_normals(dim, count) / math.sqrt(dim) for _ in range(3))
    return _independent(
        _locations(rng, dim, 1),
        lambda t: Normal((t @ slopes / 2).sinh() + bend * (t @ waves).sin(), sd * (bend * t @ sizes).exp()),
    )


def ridge(rng: random.Random) -> Generated:
    """Only a product or a sum of two parameters is seen, and the data say nothing of the last one."""
    seen, sd, is_product = rng.randint(0, 2), log_uniform(rng, 0.05, 0.4), rng.random() < 0.6

    def law(theta: Tensor) -> Distribution:
        pair = theta[:, :2].prod(1, True) if is_product else theta[:, :2].sum(1, True)
        return Normal(torch.cat([pair, theta[:, 2:-1]], 1), sd)

    priors = [_scale(rng, 1), _scale(rng, 1), *_locations(rng, seen, 1), Uniform(_number(0), 1)]
    return _independent(priors, law)


def modes(rng: random.Random) -> Generated:
    """The signs of one or two parameters are hidden, under priors that favour one of them."""
    dim, sd = _size(rng, 1, 4), log_uniform(rng, 0.1, 0.4)
    hidden = torch.arange(dim) < rng.randint(1, 2)
    priors: list[Distribution] = [Normal(_number(rng.uniform(0.3, 0.8)), 1) for _ in range(dim)]
    return _independent(priors, lambda theta: Normal(theta.square().where(hidden, theta), sd))


def counts(rng: random.Random) -> Generated:
    """A Poisson or logistic regression."""
    dim, is_poisson = _size(rng, 1, 10), rng.random() < 0.6
    design = _normals(dim, _size(rng, 2 * dim + 1, 200)) / math.sqrt(dim)
    level = rng.uniform(0, 3)
    return _independent(
        _locations(rng, dim, 0.7 if is_poisson else 1.5),
        lambda t: (
            Poisson((level + t @ design).clamp_max(20).exp()) if is_poisson else Bernoulli(logits=t @ design)
        ),
    )


def heavy(rng: random.Random) -> Generated:
    """A linear mean with Student's noise."""
    dim = _size(rng, 1, 5)
    slopes = _normals(dim, dim + rng.randint(1, 3)) / math.sqrt(dim)
    freedom, sd = log_uniform(rng, 2, 8), log_uniform(rng, 0.1, 0.5)
    return _independent(_locations(rng, dim, 1), lambda theta: StudentT(freedom, theta @ slopes, sd))


def regression(rng: random.Random) -> Generated:
    """A long regression with an unknown sd, under a prior that may be vague."""
    dim = _size(rng, 1, 14)
    design = _normals(dim, _size(rng, 2 * dim + 10, 300)) + rng.uniform(0, 1)
    priors = [*_locations(rng, dim, rng.choice([1, 10])), _scale(rng, 1)]
    return _independent(priors, lambda theta: Normal(theta[:, :-1] @ design, theta[:, -1:]))


def decay(rng: random.Random) -> Generated:
    """The curve of a drug that is absorbed and cleared, read with 1% to 20% of noise."""
    times, sd = torch.linspace(0.3, 8, _size(rng, 5, 40)).double(), log_uniform(rng, 0.01, 0.2)

    def law(theta: Tensor) -> Distribution:
        dose, absorption, clearance = theta[:, :, None].unbind(1)
        return LogNormal((dose * -(-absorption * times).expm1()).log() - clearance * times, sd)

    return _independent([_scale(rng, 10), LogNormal(_number(0), 0.5), _scale(rng, 0.2)], law)


def spreads(rng: random.Random) -> Generated:
    """A few pairs whose means, sds and correlation are unknown, beside values that say nothing."""
    pairs, idle = rng.randint(3, 5), rng.choice([0, 0, 20])

    def simulate(theta: Tensor) -> Tensor:
        first, second, sd, slope = theta[:, :, None].unbind(1)
        u, v = sd * _normals(2, len(theta), pairs)
        return torch.cat([first + u, second + slope * u + v, _normals(len(theta), idle)], 1)

    def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
        first, second, sd, slope = theta[:, :, None].unbind(1)
        u = x[:pairs] - first
        return (
            Normal(0, sd).log_prob(u) + Normal(second + slope * u, sd).log_prob(x[pairs : 2 * pairs])
        ).sum(1)

    priors = [*_locations(rng, 2, 1), _scale(rng, 1), Uniform(_number(-1), 1)]
    return Generated(priors, simulate, log_likelihood)


def sample(rng: random.Random) -> Generated:
    """Independent values from a gamma distribution, or from Student's."""
    ones = torch.ones(_size(rng, 15, 100), dtype=torch.float64)
    if rng.random() < 0.5:
        priors = [Uniform(_number(1), 6), LogNormal(_number(0), 0.5)]
        return _independent(priors, lambda theta: Gamma(theta[:, :1] * ones, theta[:, 1:]))
    priors = [*_locations(rng, 1, 2), LogNormal(_number(0), 0.5)]
    return _independent(priors, lambda theta: StudentT(3.0, theta[:, :1] * ones, theta[:, 1:]))


def series(rng: random.Random) -> Generated:
    """An autoregression, whose noise may grow with the last value."""
    length, clustering = _size(rng, 20, 80), rng.choice([0, 0.3])

    def step(theta: Tensor, last: Tensor) -> Distribution:
        level, memory, sd = theta[:, :, None].unbind(1)
        return Normal(level + memory * (last - level), (sd**2 + clustering * (last - level) ** 2).sqrt())

    def simulate(theta: Tensor) -> Tensor:
        values = [theta.new_zeros(len(theta), 1)]
        for _ in range(length):
            values.append(step(theta, values[-1]).sample())
        return torch.cat(values[1:], 1)

    priors = [*_locations(rng, 1, 1), Uniform(_number(-0.8), 0.8), LogNormal(_number(0), 0.5)]
    return Generated(priors, simulate, lambda theta, x: step(theta, pad(x, (1, -1))).log_prob(x).sum(1))


def image(rng: random.Random) -> Generated:
    """A field in which each pixel follows those above it and to its left."""
    side = rng.randint(8, 11)

    def simulate(theta: Tensor) -> Tensor:
        field = pad(theta[:, 2, None, None] * _normals(len(theta), side, side), (1, 0, 1, 0))
        for i in range(1, side + 1):
            for j in range(1, side + 1):
                field[:, i, j] += theta[:, 0] * field[:, i - 1, j] + theta[:, 1] * field[:, i, j - 1]
        return field[:, 1:, 1:]

    def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
        above, left, sd = theta[:, :, None, None].unbind(1)
        return Normal(above * pad(x, (0, 0, 1, -1)) + left * pad(x, (1, -1)), sd).log_prob(x).sum((1, 2))

    priors = [Uniform(_number(-0.45), 0.45), Uniform(_number(-0.45), 0.45), LogNormal(_number(0), 0.5)]
    return Generated(priors, simulate, log_likelihood)


def trials(rng: random.Random) -> Generated:
    """Trials that each give a choice and a log-normal time."""

    def time_of(theta: Tensor, choice: Tensor) -> Distribution:
        return LogNormal(theta[:, 1:2] - 0.3 * theta[:, :1] * choice, theta[:, 2:])

    def simulate(theta: Tensor) -> Tensor:
        choice = Bernoulli(logits=theta[:, :1]).sample()
        return torch.cat([choice, time_of(theta, choice).sample()], 1)

    def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
        return (
            Bernoulli(logits=theta[:, :1]).log_prob(x[:, 0]) + time_of(theta, x[:, 0]).log_prob(x[:, 1])
        ).sum(1)

    priors = [*_locations(rng, 2, 0.8), Uniform(_number(0.2), 1)]
    return Generated(priors, simulate, log_likelihood, _size(rng, 10, 300))


KINDS = (
    *(linear, curved, counts, ridge, regression, sample, decay, modes, linear, trials),
    *(counts, heavy, regression, series, linear, curved, decay, spreads, counts, image),
)
"""The kinds that cost least to fit come more than once."""


def generate(number: int) -> Generated:
    kind = KINDS[number % len(KINDS)]
    with torch.random.fork_rng():
        torch.manual_seed(number)
        problem = kind(random.Random(number))
        truth = torch.stack([one.sample() for one in problem.priors])
        data = problem.simulate(truth.expand(problem.trials or 1, -1))
    return problem._replace(kind=kind.__name__, observed=data if problem.trials else data[0])
