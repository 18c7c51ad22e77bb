"""The problems of the accuracy benchmarks, each with an independent reference posterior."""

import argparse
import json
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import field_models
import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchvbsl
from torchvbsl.models import MODELS, Model, exchange_rate_returns
from torchvbsl.models.public import tasks as public_tasks

BUDGETS = {
    "g_and_k_1": 3_000,
    "g_and_k_2": 10_000,
    "g_and_k_3": 25_000,
    "stable": 5_000,
    "cell": 25_000,
    "toad": 50_000,
    "ma2": 30_000,
    "linear_20": 30_000,
    "gaussian_linear": 10_000,
    "sir": 10_000,
    "bernoulli_glm": 100_000,
    "influenza": 15_000,
    "ricker": 15_000,
    "ricker_raw": 20_000,
    "clean": 10_000,
    "outliers": 10_000,
    "angle": 10_000,
}
MEAN_LIMITS = {"cell": 0.3, "gaussian_linear": 0.35, "sir": 0.35, "bernoulli_glm": 0.35}
MEAN_LIMITS |= {"influenza": 0.35, "ricker": 0.35, "ricker_raw": 0.4}
SD_LIMIT = 0.15
SD_LIMITS = {"influenza": 0.2, "ricker": 0.2, "ricker_raw": 0.3}


class Score(NamedTuple):
    mean_error: float
    """The largest error of a mean, in reference sds."""
    sd_error: float
    """The largest relative error of an sd."""
    accurate: bool


@dataclass
class Problem:
    model: Model
    mean: Tensor
    sd: Tensor
    mean_limit: float = 0.25
    sd_limit: float = SD_LIMIT

    def fit(self, **arguments: Any) -> torchvbsl.Posterior:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
            return torchvbsl.fit(**vars(self.model), progress=False, **arguments)

    def score(self, mean: Tensor, sd: Tensor) -> Score:
        mean_error = float(((mean - self.mean) / self.sd).abs().max())
        sd_error = float((sd / self.sd - 1).abs().max())
        return Score(mean_error, sd_error, mean_error <= self.mean_limit and sd_error <= self.sd_limit)


def add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with cell_lattices.npz, toad_real.csv and ma2.csv, for those problems",
    )
    parser.add_argument("--sbibm", type=Path, help="the sbibm wheel, for the public benchmark's tasks")


def available(name: str, data: Path | None, sbibm: Path | None) -> bool:
    return (
        sbibm is not None
        if name in public_tasks.TASKS
        else data is not None or name not in ("cell", "toad", "ma2")
    )


def load(name: str, seed: int = 0, data: Path | None = None, sbibm: Path | None = None) -> Problem:
    """The public tasks take their observations 1 to 3 in turn, by `seed`."""
    if not available(name, data, sbibm):
        raise SystemExit(f"{name} needs {'--sbibm' if name in public_tasks.TASKS else '--data'}.")
    return _load(name, seed % 3 + 1 if name in public_tasks.TASKS else 0, data, sbibm)


@cache
def _load(name: str, number: int, data: Path, sbibm: Path) -> Problem:
    limit = MEAN_LIMITS.get(name, 0.25)
    if name.startswith("linear_"):
        return linear(int(name.removeprefix("linear_")))
    if name in field_models.PROBLEMS:
        build, mean, sd = field_models.PROBLEMS[name]
        return Problem(build(), torch.tensor(mean), torch.tensor(sd), limit, SD_LIMITS.get(name, SD_LIMIT))
    if name in public_tasks.TASKS:
        wheel = public_tasks.Wheel(sbibm)
        draws = wheel.reference_draws(name, number)
        return Problem(public_tasks.TASKS[name](wheel, number), draws.mean(0), draws.std(0), limit)
    reference = json.loads(Path(__file__).with_name("references.json").read_text())[name]["parameters"]
    mean, sd = torch.tensor([[row["mean"], row["sd"]] for row in reference.values()], dtype=torch.float64).T
    return Problem(_built_in(name, data), mean, sd, limit)


def _built_in(name: str, data: Path) -> Model:
    if name.startswith("g_and_k"):
        return MODELS["g_and_k"]().build(exchange_rate_returns(("USD", "JPY", "EUR")[: int(name[-1])]))
    if name == "stable":
        return MODELS[name]().build()
    if name == "cell":
        return MODELS[name]().build(dict(np.load(data / "cell_lattices.npz")))
    table = np.genfromtxt(
        data / ("toad_real.csv" if name == "toad" else "ma2.csv"), delimiter=",", names=True
    )
    return MODELS[name]().build({column: table[column] for column in table.dtype.names})


def linear(dim: int, summaries: int | None = None) -> Problem:
    """A regression whose neighbouring predictors correlate at 0.9, with correlated noise."""
    summaries = summaries or 2 * dim
    generator = torch.Generator().manual_seed(dim)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def autoregressive(size: int, correlation: float) -> Tensor:
        lags = torch.arange(size, dtype=torch.float64)
        return torch.linalg.cholesky(correlation ** (lags[:, None] - lags).abs())

    design, noise = normal(summaries, dim) @ autoregressive(dim, 0.9).T, 0.5 * autoregressive(summaries, 0.5)
    observed = design @ (3 * normal(dim)) + noise @ normal(summaries)
    weighted = torch.cholesky_solve(design, noise)
    covariance = torch.linalg.inv(design.T @ weighted + torch.eye(dim) / 9)

    def simulate(theta: Tensor) -> Tensor:
        return theta @ design.T + torch.randn(len(theta), summaries, dtype=theta.dtype) @ noise.T

    prior = MultivariateNormal(torch.zeros(dim).double(), 9 * torch.eye(dim).double())
    return Problem(
        Model(simulate, prior, observed), covariance @ weighted.T @ observed, covariance.diagonal().sqrt()
    )
