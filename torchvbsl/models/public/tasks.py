"""Simulators for the benchmark of Lueckmann and others (2021), written from its task definitions.

Observations and reference draws are read from the benchmark's wheel: `pip download --no-deps sbibm`.
"""

import bz2
import dataclasses
import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, MultivariateNormal, Uniform

from torchvbsl.models.base import Model
from torchvbsl.models.public import torch_only


class Wheel:
    def __init__(self, path: Path) -> None:
        self._archive = zipfile.ZipFile(path)

    def table(self, task: str, number: int, name: str) -> Tensor:
        content = self._archive.read(f"sbibm/tasks/{task}/files/num_observation_{number}/{name}")
        text = bz2.decompress(content) if name.endswith(".bz2") else content
        return torch.from_numpy(np.loadtxt(io.BytesIO(text), delimiter=",", skiprows=1))

    def observation(self, task: str, number: int, variant: str = "") -> Tensor:
        return self.table(task, number, f"observation{variant}.csv")

    def reference_draws(self, task: str, number: int) -> Tensor:
        task = task.removesuffix("_raw").removesuffix("_distractors")
        return self.table(task, number, "reference_posterior_samples.csv.bz2")

    def design_matrix(self) -> Tensor:
        content = self._archive.read("sbibm/tasks/bernoulli_glm/files/design_matrix.pt")
        return torch.load(io.BytesIO(content), weights_only=True).double()


def _noisy_copy(theta: Tensor) -> Tensor:
    return theta + math.sqrt(0.1) * torch.randn_like(theta)


def _box(size: int, bound: float) -> Uniform:
    edge = torch.full((size,), bound, dtype=torch.float64)
    return Uniform(-edge, edge)


def gaussian_linear(wheel: Wheel, number: int) -> Model:
    prior = MultivariateNormal(torch.zeros(10).double(), 0.1 * torch.eye(10).double())
    return Model(_noisy_copy, prior, wheel.observation("gaussian_linear", number))


def gaussian_linear_uniform(wheel: Wheel, number: int) -> Model:
    return Model(_noisy_copy, _box(10, 1.0), wheel.observation("gaussian_linear_uniform", number))


@numba.njit
def _infected_share(rates: np.ndarray) -> np.ndarray:
    """On days 0, 17, ..., 153, by Runge-Kutta on the logs of the susceptible and infected shares."""
    shares, step = np.empty((len(rates), 10)), 0.25
    for row, (contact, recovery) in enumerate(rates):
        s, i = math.log1p(-1e-6), math.log(1e-6)
        for visit in range(10):
            shares[row, visit] = math.exp(i)
            for _ in range(68):
                ds = di = total_s = total_i = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    ds, di = (
                        -contact * math.exp(i + ahead * step * di),
                        contact * math.exp(s + ahead * step * ds) - recovery,
                    )
                    total_s, total_i = total_s + weight * ds, total_i + weight * di
                s, i = s + step * total_s / 6, i + step * total_i / 6
    return shares


def sir(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        share = torch.from_numpy(_infected_share(theta.numpy())).clamp(0, 1)
        return torch.binomial(torch.full_like(share, 1000), share)

    prior = LogNormal(torch.tensor([0.4, 0.125]).double().log(), torch.tensor([0.5, 0.2]).double())
    return Model(simulate, prior, wheel.observation("sir", number))


def bernoulli_glm(wheel: Wheel, number: int) -> Model:
    design = wheel.design_matrix()
    difference = torch.eye(9) - torch.ones(8).diag(-1)
    smoother = difference @ difference + (torch.arange(9) / 9).sqrt().diag()
    precision = torch.block_diag(torch.tensor([[0.5]]), smoother.T @ smoother).double()
    prior = MultivariateNormal(torch.zeros(10).double(), precision_matrix=precision)
    observed = wheel.observation("bernoulli_glm", number)
    return Model(lambda theta: torch.bernoulli((theta @ design.T).sigmoid()) @ design, prior, observed)


def bernoulli_glm_raw(wheel: Wheel, number: int) -> Model:
    design, observed = wheel.design_matrix(), wheel.observation("bernoulli_glm", number, "_raw")
    prior = bernoulli_glm(wheel, number).prior
    return Model(lambda theta: torch.bernoulli((theta @ design.T).sigmoid()), prior, observed)


def slcp(wheel: Wheel, number: int) -> Model:
    return Model(torch_only.slcp, _box(*torch_only.BOXES["slcp"]), wheel.observation("slcp", number))


def two_moons(wheel: Wheel, number: int) -> Model:
    return Model(
        torch_only.two_moons,
        _box(*torch_only.BOXES["two_moons"]),
        wheel.observation("two_moons", number),
    )


def slcp_distractors(wheel: Wheel, number: int) -> Model:
    """With 92 summaries of pure noise, from 20 multivariate t distributions, shuffled among the 8."""
    numbers, plain = np.random.RandomState(42), slcp(wheel, number)
    centres = torch.from_numpy(15 * numbers.normal(size=(20, 92)))
    factors = [
        np.tril(numbers.normal(size=(92, 92))) + np.diag(np.exp(numbers.normal(size=92))) for _ in centres
    ]
    order = torch.from_numpy(numbers.permutation(100))
    observed = wheel.observation("slcp", number, "_distractors")
    assert torch.allclose(observed[order.argsort()[:8]], plain.observed)

    def simulate(theta: Tensor) -> Tensor:
        picks, noise = torch.randint(20, (len(theta),)), torch.randn(len(theta), 92, dtype=theta.dtype)
        noise /= torch.empty_like(noise[:, :1]).exponential_().sqrt()
        for pick in picks.unique().tolist():
            noise[picks == pick] = (
                centres[pick] + 3 * noise[picks == pick] @ torch.from_numpy(factors[pick]).T
            )
        return torch.cat([plain.simulator(theta), noise], 1)[:, order]

    return dataclasses.replace(plain, simulator=simulate, observed=observed)


def gaussian_mixture(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        return theta + torch.where(torch.rand_like(theta[:, :1]) < 0.5, 1.0, 0.1) * torch.randn_like(theta)

    return Model(simulate, _box(2, 10.0), wheel.observation("gaussian_mixture", number))


@numba.njit
def _log_populations(rates: np.ndarray) -> np.ndarray:
    """Prey, then predators, at times 0, 2.1, ..., 18.9, by Runge-Kutta on their logs."""
    logs, step = np.empty((len(rates), 20)), 0.025
    for row, (birth, predation, death, growth) in enumerate(rates):
        x, y = math.log(30.0), 0.0
        for visit in range(10):
            logs[row, visit], logs[row, 10 + visit] = x, y
            for _ in range(84):
                dx = dy = total_x = total_y = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    dx, dy = (
                        birth - predation * math.exp(y + ahead * step * dy),
                        growth * math.exp(x + ahead * step * dx) - death,
                    )
                    total_x, total_y = total_x + weight * dx, total_y + weight * dy
                x, y = x + step * total_x / 6, y + step * total_y / 6
    return logs


def lotka_volterra(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        logs = torch.from_numpy(_log_populations(theta.numpy())).clamp(math.log(1e-10), math.log(1e4))
        return (logs + 0.1 * torch.randn_like(logs)).exp()

    prior = LogNormal(torch.tensor([-0.125, -3.0, -0.125, -3.0]).double(), 0.5)
    return Model(simulate, prior, wheel.observation("lotka_volterra", number))


TASKS: dict[str, Callable[[Wheel, int], Model]] = {
    task.__name__: task
    for task in (
        *(gaussian_linear, gaussian_linear_uniform, bernoulli_glm, bernoulli_glm_raw, sir, lotka_volterra),
        *(gaussian_mixture, two_moons, slcp, slcp_distractors),
    )
}
