"""Models with groups, each with draws from its exact posterior in the order of the fit's columns."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import torch
from torch import Tensor
from torch.distributions import (
    HalfCauchy,
    HalfNormal,
    LogNormal,
    Normal,
    SigmoidTransform,
    TransformedDistribution,
)
from written_models import diffuse

from torchvbsl import per_group

CACHE = Path(tempfile.gettempdir(), "torchvbsl_group_references")
EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The eight schools' estimates and their standard errors (Rubin, 1981)."""


class Grouped(NamedTuple):
    arguments: dict[str, Any]
    """Those of `fit`."""
    upper: int
    """The number of leading columns that belong to no group."""
    exact_draws: Callable[[], Tensor]


def eight_schools(centred: bool = True) -> Grouped:
    prior: dict[str, Any] = {"mu": Normal(0.0, 5.0), "tau": HalfCauchy(5.0)}
    prior["effect"] = per_group((lambda mu, tau: Normal(mu, tau)) if centred else Normal(0.0, 1.0))

    def simulator(theta: dict[str, Tensor], error: Tensor) -> Tensor:
        effect = theta["effect"] if centred else theta["mu"] + theta["tau"] * theta["effect"]
        return effect + error * torch.randn_like(error)

    def exact_draws() -> Tensor:
        torch.manual_seed(0)
        mu, tau = (prior[name].sample((1_000_000, 1)).double() for name in ("mu", "tau"))
        picks = Normal(mu, tau.hypot(ERRORS)).log_prob(EFFECTS).sum(1).softmax(0).multinomial(40_000, True)
        mu, tau = mu[picks], tau[picks]
        share = tau**2 / (tau**2 + ERRORS**2)
        effects = Normal(mu + share * (EFFECTS - mu), share.sqrt() * ERRORS).sample()
        return torch.cat([mu, tau, effects if centred else (effects - mu) / tau], 1)

    arguments = {"simulator": simulator, "prior": prior, "observed": EFFECTS, "conditions": ERRORS}
    return Grouped(arguments | {"groups": list("ABCDEFGH"), "named": True}, 2, exact_draws)


def by_metropolis(
    log_likelihood: Callable[[Tensor], Tensor], start: Tensor, means: Normal, spreads: HalfNormal, sweeps: int
) -> Tensor:
    """Draws of the means, the spreads, and each normal effect in turn, by Metropolis within Gibbs.

    `log_likelihood` maps `[chains, G, k]` effects to `[chains, G]`, and `start` is `[G, k]`.
    """
    torch.manual_seed(0)
    effects = start.double().expand(8, -1, -1).clone()
    mean, spread, heights = effects.mean(1, True), effects.std(1, keepdim=True), log_likelihood(effects)
    count, dim = start.shape
    roots, kept = 0.3 * start.double().std(0).diag().expand(count, -1, -1), []

    def of_spread(value: Tensor) -> Tensor:
        return Normal(mean, value).log_prob(effects).sum(1, True) + spreads.log_prob(value) + value.log()

    for sweep in range(sweeps):
        new = effects + (roots @ torch.randn_like(effects)[..., None])[..., 0]
        found, prior = log_likelihood(new), Normal(mean, spread)
        taken = torch.rand_like(found).log() < found - heights + (
            prior.log_prob(new) - prior.log_prob(effects)
        ).sum(2)
        effects, heights = new.where(taken[..., None], effects), found.where(taken, heights)
        precision = count / spread**2 + means.scale**-2
        mean = Normal(
            (effects.sum(1, True) / spread**2 + means.loc / means.scale**2) / precision, precision**-0.5
        ).sample()
        for _ in range(2):
            new = spread * (1.7 / math.sqrt(count) * torch.randn_like(spread)).exp()
            spread = new.where(torch.rand_like(new).log() < of_spread(new) - of_spread(spread), spread)
        if sweep % 4 == 0:
            kept.append((torch.cat([mean, spread], 2)[:, 0], effects.float()))
        if sweep in (sweeps // 12, sweeps // 6):  # the steps take the shape of each group's draws so far
            draws = torch.cat([pair[1] for pair in kept]).double()
            offsets, kept = (draws - draws.mean(0)).transpose(0, 1), []
            roots = 2.2 / dim**0.5 * torch.linalg.cholesky(offsets.mT @ offsets / len(draws))
    upper, effects = (torch.cat(part).double() for part in zip(*kept, strict=True))
    return torch.cat([upper, effects.mT.flatten(1)], 1)


def _cached(key: Tensor, compute: Callable[[], Tensor]) -> Tensor:
    file = CACHE / f"{joblib.hash(key.numpy())}.pt"
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        torch.save(compute(), file)
    return torch.load(file)


def _logit_normal(mean: Tensor, spread: Tensor) -> TransformedDistribution:
    return TransformedDistribution(Normal(mean, spread), SigmoidTransform())


def _in_own_units(effects: Tensor) -> Tensor:
    drift, boundary, bias, delay = effects.unbind(-1)
    return torch.stack([drift, boundary.exp(), bias.sigmoid(), delay.exp()], -1)


def _first_passage(trials: Tensor, effects: Tensor) -> Tensor:
    """As `written_models.diffusion_log_likelihood`, for `[G, n, 2]` trials."""
    drift, boundary, bias, delay = _in_own_units(effects)[..., None].unbind(-2)
    upper, time = trials[..., 0] > 0, trials[..., 1] - delay
    drift, bias, scaled = (
        (-drift).where(upper, drift),
        (1 - bias).where(upper, bias),
        time.clamp_min(1e-9) / boundary**2,
    )
    series = sum(
        (bias + 2 * k) * (-((bias + 2 * k) ** 2) / (2 * scaled)).clamp_min(-600).exp() for k in range(-3, 4)
    )
    rest = drift * boundary * bias + drift**2 * time / 2 + 2 * boundary.log() + 1.5 * scaled.log()
    return (series.clamp_min(1e-300).log() - rest).where(time > 0, -math.inf).sum(-1)


def diffusion(seed: int = 0, subjects: int = 20, trials: int = 200) -> Grouped:
    """Drift diffusion, with four parameters for each subject."""
    means = Normal(torch.tensor([0.0, 0.3, 0.0, -1.2]), torch.tensor([1.5, 0.4, 0.5, 0.5]))
    spreads = HalfNormal(torch.tensor([0.5, 0.3, 0.3, 0.3]))
    prior = {
        "mean": means,
        "spread": spreads,
        "drift": per_group(lambda mean, spread: Normal(mean[:, 0], spread[:, 0])),
        "boundary": per_group(lambda mean, spread: LogNormal(mean[:, 1], spread[:, 1])),
        "bias": per_group(lambda mean, spread: _logit_normal(mean[:, 2], spread[:, 2])),
        "delay": per_group(lambda mean, spread: LogNormal(mean[:, 3], spread[:, 3])),
    }
    torch.manual_seed(seed)
    truth = Normal(torch.tensor([1.0, 0.4, 0.0, -1.2]), torch.tensor([0.3, 0.13, 0.16, 0.13])).sample(
        (subjects,)
    )
    observed = diffuse(_in_own_units(truth).repeat_interleave(trials, 0))

    def exact_draws() -> Tensor:
        draws = by_metropolis(
            partial(_first_passage, observed.view(subjects, -1, 2)), truth, means, spreads, 4000
        )
        return torch.cat(
            [draws[:, :8], _in_own_units(draws[:, 8:].unflatten(1, (4, -1)).mT).mT.flatten(1)], 1
        )

    arguments = {
        "simulator": diffuse,
        "prior": prior,
        "observed": observed,
        "trials": True,
        "chunk_size": 2**16,
    }
    return Grouped(
        arguments | {"groups": torch.arange(subjects).repeat_interleave(trials)},
        8,
        partial(_cached, observed, exact_draws),
    )


def lines(seed: int = 0, count: int = 100, trials: int = 12) -> Grouped:
    """Each group has its own level, slope and log sd."""
    means, spreads = Normal(torch.zeros(3), 2.0), HalfNormal(torch.ones(3))
    prior = {"mean": means, "spread": spreads, "line": per_group(lambda mean, spread: Normal(mean, spread))}

    def law(theta: Tensor, x: Tensor) -> Normal:
        return Normal(theta[..., 0] + theta[..., 1] * x, theta[..., 2].exp(), validate_args=False)

    torch.manual_seed(seed)
    truth = Normal(torch.tensor([1.0, -0.5, -0.3]), torch.tensor([0.8, 0.4, 0.3])).sample((count,))
    x = torch.randn(count, trials)
    y = law(truth[:, None], x).sample()

    def exact_draws() -> Tensor:
        draws = by_metropolis(
            lambda theta: law(theta[:, :, None], x).log_prob(y).sum(2), truth, means, spreads, 3000
        )
        return torch.cat([draws[:, :6], draws[:, 6:].unflatten(1, (3, -1)).mT.flatten(1)], 1)

    arguments = {
        "simulator": lambda theta, x: law(theta, x).sample(),
        "prior": prior,
        "observed": y.flatten(),
    }
    arguments |= {
        "conditions": x.flatten(),
        "groups": torch.arange(count).repeat_interleave(trials),
        "trials": True,
    }
    return Grouped(arguments | {"chunk_size": 2**16}, 6, partial(_cached, y, exact_draws))


MODELS: dict[str, tuple[Callable[[int], Grouped], int]] = {
    "eight_schools": (lambda _: eight_schools(), 10_000),
    "eight_schools_not_centred": (lambda _: eight_schools(False), 10_000),
    "diffusion": (diffusion, 500_000),
    "lines_100": (lines, 500_000),
    "lines_1000": (partial(lines, count=1000), 500_000),
}
"""By name, a function of the data's seed, and the budget."""
