"""Models with exact posteriors or evidences, written as their authors would."""

import math

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Normal, Uniform

DIFFUSION_PRIOR = {
    "drift": Uniform(-4.0, 4.0),
    "boundary": Uniform(0.5, 3.0),
    "bias": Uniform(0.2, 0.8),
    "delay": Uniform(0.05, 0.8),
}


def diffuse(theta: Tensor, step: float = 0.002) -> Tensor:
    """`[B, 4]` to a choice and a time each. A crossing within a step is drawn from the Brownian bridge."""
    drift, boundary, bias, delay = theta.double().T
    result, rows, place, time = (
        torch.zeros(len(theta), 2).double(),
        torch.arange(len(theta)),
        bias * boundary,
        0.0,
    )
    while len(rows):
        new = place + drift[rows] * step + math.sqrt(step) * torch.randn_like(place)
        chance, top = torch.rand_like(place), boundary[rows]
        upper = chance < (-2 * (top - place) * (top - new) / step).exp()
        done = upper | (1 - chance < (-2 * place * new / step).exp())
        result[rows[done]] = torch.stack([upper[done], time + step * torch.rand_like(place[done])], 1)
        rows, place, time = rows[~done], new[~done], time + step
    return result + torch.stack([0 * delay, delay], 1)


def diffusion_log_likelihood(theta: Tensor, trials: Tensor) -> Tensor:
    """By the short-time series of the first-passage density (Navarro and Fuss 2009)."""
    drift, boundary, bias, delay = theta.double().T[:, :, None]
    upper, time = trials[:, 0] > 0, trials[:, 1] - delay
    drift, bias = (-drift).where(upper, drift), (1 - bias).where(upper, bias)
    scaled, images = time.clamp_min(1e-9) / boundary**2, bias[..., None] + 2 * torch.arange(-5, 6)
    series = (images * (-(images**2) / (2 * scaled[..., None])).exp()).sum(-1).clamp_min(1e-300)
    rest = drift * boundary * bias + drift**2 * time / 2 + 2 * boundary.log()
    return (series.log() - 0.5 * (2 * math.pi * scaled**3).log() - rest).where(time > 0, -math.inf).sum(1)


def by_importance(log_likelihood, prior: dict, near: Tensor) -> tuple[Tensor, Tensor, float]:
    """The exact mean, sd and log evidence under a uniform prior, from an adapted Student proposal."""
    low, high = (torch.tensor([float(getattr(d, end)) for d in prior.values()]) for end in ("low", "high"))
    mean, covariance = near.double().mean(0), near.double().T.cov()
    for _ in range(3):
        q = dist.Independent(dist.StudentT(5.0, torch.zeros(len(mean)).double(), 1.3), 1)
        z, factor = q.sample((10_000,)), torch.linalg.cholesky(covariance)
        theta = mean + z @ factor.T
        values = torch.cat([log_likelihood(part) for part in theta.split(500)]) - q.log_prob(z)
        values = values.where(((theta > low) & (theta < high)).all(1), -math.inf)
        mean, covariance = values.softmax(0) @ theta, theta.T.cov(aweights=values.softmax(0))
    constant = factor.diagonal().log().sum() - (high - low).log().sum() - math.log(len(z))
    return mean, covariance.diagonal().sqrt(), float(values.logsumexp(0) + constant)


def _each(theta: Tensor, count: int) -> Tensor:
    return theta[:, :1].expand(-1, count)


def _two_regimes(theta: Tensor) -> dist.Distribution:
    parts = Normal(theta[..., None], torch.tensor([0.1, 1.0]))
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(*theta.shape, 2)), parts)


_PAIR = Normal(torch.zeros(2), 1.0)
EVIDENCES = {
    "normal": (_PAIR, lambda t: Normal(t, 0.5), [0.4, -0.3]),
    "vague, in large units": (
        Normal(0.0, 1e5),
        lambda t: Normal(_each(t, 6), 300.0),
        [900, 1400, 700, 1100, 1500, 800],
    ),
    "regression": (
        _PAIR,
        lambda t: Normal(t[:, :1] + t[:, 1:] * torch.arange(10) / 5, 0.4),
        [0.1, 0.9, 0.6, 0.4, 1.3, 1.1, 1.9, 1.5, 1.7, 2.4],
    ),
    "unknown sd": (Uniform(0.1, 3.0), lambda t: Normal(0.0, _each(t, 5)), [0.3, -1.2, 0.8, 0.1, -0.6]),
    "exponential": (dist.Gamma(2.0, 1.0), lambda t: dist.Exponential(_each(t, 3)), [0.2, 1.1, 0.5]),
    "log-normal": (_PAIR, lambda t: dist.LogNormal(t, 0.6), [2.5, 0.4]),
    "small counts": (dist.Gamma(2.0, 1.0), lambda t: dist.Poisson(_each(t, 3)), [0, 2, 1]),
    "two modes": (Normal(0.3, 1.0), lambda t: Normal(t**2, 0.2), [1.2]),
    "a ring": (_PAIR, lambda t: Normal(t.norm(dim=1, keepdim=True), 0.1), [1.3]),
    "two regimes": (Uniform(-5.0, 5.0), lambda t: _two_regimes(_each(t, 2)), [0.5, 0.9]),
}
"""For each: the prior, from `[B, p]` to the distribution of each number, and the observation."""


def exact_evidence(name: str) -> float:
    """By quadrature over the prior's quantiles."""
    prior, model, observed = EVIDENCES[name]
    if prior.batch_shape:
        axis = prior.icdf(((torch.arange(700) + 0.5) / 700)[:, None])[:, 0]
        grid = torch.cartesian_prod(axis, axis)
    else:
        grid = prior.sample((2_000_000,)).sort().values[:, None]
    return float(model(grid).log_prob(torch.tensor(observed).float()).sum(1).logsumexp(0)) - math.log(
        len(grid)
    )
