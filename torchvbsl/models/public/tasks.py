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

from torchvbsl.devices import constant
from torchvbsl.models.base import Model
from torchvbsl.models.public import torch_only


class Wheel:
    """Reads the benchmark's data files from its wheel, without installing it."""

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
def _integrate(rates: np.ndarray, x0: float, y0: float, step: float, steps: int) -> np.ndarray:
    """Solves `x' = a + b exp(y)` and `y' = c + d exp(x)` by Runge-Kutta, for rows of `a, b, c, d`.

    Returns `[B, 2, 10]`: `x` and `y` at the start and after every `steps` steps.
    """
    paths = np.empty((len(rates), 2, 10))
    for row, (a, b, c, d) in enumerate(rates):
        x, y = x0, y0
        for visit in range(10):
            paths[row, 0, visit], paths[row, 1, visit] = x, y
            for _ in range(steps):
                dx = dy = total_x = total_y = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    dx, dy = a + b * math.exp(y + ahead * step * dy), c + d * math.exp(x + ahead * step * dx)
                    total_x, total_y = total_x + weight * dx, total_y + weight * dy
                x, y = x + step * total_x / 6, y + step * total_y / 6
    return paths


def _log_paths(rates: list[Tensor], start: tuple[float, float], step: float, steps: int) -> Tensor:
    """Runs `_integrate` on the host, and returns the paths on the device of the four `[B]` `rates`."""
    paths = _integrate(torch.stack(rates, 1).cpu().numpy(), *start, step, steps)
    return constant(paths, rates[0].device)


def sir(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        # The paths are the logs of the susceptible and infected shares, on days 0, 17, ..., 153.
        contact, recovery = theta.T
        rates = [torch.zeros_like(contact), -contact, -recovery, contact]
        share = _log_paths(rates, (math.log1p(-1e-6), math.log(1e-6)), 0.25, 68)[:, 1].exp().clamp(0, 1)
        return torch.binomial(torch.full_like(share, 1000), share)

    prior = LogNormal(torch.tensor([0.4, 0.125]).double().log(), torch.tensor([0.5, 0.2]).double())
    return Model(simulate, prior, wheel.observation("sir", number))


def _spikes(theta: Tensor, design: Tensor) -> Tensor:
    return torch.bernoulli((theta @ constant(design, theta.device).T).sigmoid())


def bernoulli_glm(wheel: Wheel, number: int) -> Model:
    design = wheel.design_matrix()
    difference = torch.eye(9) - torch.ones(8).diag(-1)
    smoother = difference @ difference + (torch.arange(9) / 9).sqrt().diag()
    precision = torch.block_diag(torch.tensor([[0.5]]), smoother.T @ smoother).double()
    prior = MultivariateNormal(torch.zeros(10).double(), precision_matrix=precision)
    observed = wheel.observation("bernoulli_glm", number)
    return Model(lambda theta: _spikes(theta, design) @ constant(design, theta.device), prior, observed)


def bernoulli_glm_raw(wheel: Wheel, number: int) -> Model:
    design, observed = wheel.design_matrix(), wheel.observation("bernoulli_glm", number, "_raw")
    prior = bernoulli_glm(wheel, number).prior
    return Model(lambda theta: _spikes(theta, design), prior, observed)


def slcp(wheel: Wheel, number: int) -> Model:
    return Model(torch_only.slcp, _box(*torch_only.BOXES["slcp"]), wheel.observation("slcp", number))


def two_moons(wheel: Wheel, number: int) -> Model:
    return Model(
        torch_only.two_moons,
        _box(*torch_only.BOXES["two_moons"]),
        wheel.observation("two_moons", number),
    )


def slcp_distractors(wheel: Wheel, number: int) -> Model:
    """The `slcp` task with 92 noise summaries, from a mixture of 20 t distributions, shuffled among its 8."""
    numbers, plain = np.random.RandomState(42), slcp(wheel, number)
    centres = torch.from_numpy(15 * numbers.normal(size=(20, 92)))
    factors = [
        np.tril(numbers.normal(size=(92, 92))) + np.diag(np.exp(numbers.normal(size=92))) for _ in centres
    ]
    order = torch.from_numpy(numbers.permutation(100))
    observed = wheel.observation("slcp", number, "_distractors")
    assert torch.allclose(observed[order.argsort()[:8]], plain.observed)

    def simulate(theta: Tensor) -> Tensor:
        device = theta.device
        picks, draws = (
            torch.randint(20, (len(theta), 1), device=device),
            theta.new_empty(len(theta), 92).normal_(),
        )
        noise = draws = draws / torch.empty_like(draws[:, :1]).exponential_().sqrt()
        for pick, (centre, factor) in enumerate(zip(constant(centres, device), factors, strict=True)):
            noise = torch.addmm(centre, draws, constant(factor, device).T, alpha=3).where(
                picks == pick, noise
            )
        return torch.cat([plain.simulator(theta), noise], 1)[:, constant(order, device)]

    return dataclasses.replace(plain, simulator=simulate, observed=observed)


def gaussian_mixture(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        return theta + torch.where(torch.rand_like(theta[:, :1]) < 0.5, 1.0, 0.1) * torch.randn_like(theta)

    return Model(simulate, _box(2, 10.0), wheel.observation("gaussian_mixture", number))


def lotka_volterra(wheel: Wheel, number: int) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        # The paths are the logs of prey, then predators, at times 0, 2.1, ..., 18.9.
        birth, predation, death, growth = theta.T
        logs = _log_paths([birth, -predation, -death, growth], (math.log(30.0), 0.0), 0.025, 84)
        logs = logs.flatten(1).clamp(math.log(1e-10), math.log(1e4))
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
