"""Problems whose summaries are far from Gaussian, with references that use no emulator."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from torchvbsl.models import Influenza, Model

RICKER_SERIES = [
    *(170, 0, 0, 1, 12, 217, 0, 0, 0, 0, 26, 107, 0, 30, 109, 1, 10, 159, 0, 0, 5, 105, 0, 1, 27),
    *(59, 3, 53, 7, 209, 0, 0, 0, 0, 1, 78, 5, 101, 0, 7, 168, 0, 0, 11, 135, 0, 1, 29, 98, 0),
]
"""Simulated at (3.8, 0.3, 10)."""


def simulate_ricker(theta: Tensor) -> Tensor:
    log_rate, noise, scale = theta.double().T
    log_size, sizes = torch.zeros_like(noise), []
    for shock in torch.randn(100, len(theta), dtype=torch.float64):
        log_size = log_size + log_rate - log_size.exp() + noise * shock
        sizes.append(log_size.exp())
    return torch.poisson(scale[:, None] * torch.stack(sizes[50:], 1))


def wood_statistics(series: Tensor, observed: Tensor) -> Tensor:
    """The 13 of Wood (2010): mean, zeros, autocovariances, and the slopes of two regressions."""
    centred = series - series.mean(1, keepdim=True)
    covariances = [(centred[:, lag:] * centred[:, : 50 - lag]).mean(1) for lag in range(6)]
    steps = observed.diff().sort().values
    steps = steps / steps.std().clamp_min(1)
    cubic = torch.stack([steps**power for power in range(4)], 1)
    marginal = (series.diff().sort().values @ torch.linalg.pinv(cubic).T)[:, 1:]
    design, target = (
        torch.stack([series[:, :-1] ** 0.3, series[:, :-1] ** 0.6], 2),
        series[:, 1:, None] ** 0.3,
    )
    dynamic = torch.linalg.solve(design.mT @ design + 1e-6 * torch.eye(2), design.mT @ target)[..., 0]
    return torch.cat(
        [torch.stack([series.mean(1), (series == 0).sum(1), *covariances], 1), marginal, dynamic], 1
    )


def ricker(statistics: bool, observed: Tensor | None = None) -> Model:
    data = torch.tensor(RICKER_SERIES).double() if observed is None else observed
    prior = {"log_r": Uniform(2.0, 6.0), "sigma": Uniform(0.02, 1.0), "phi": Uniform(1.0, 30.0)}
    return Model(simulate_ricker, prior, data, (lambda y: wood_statistics(y, data)) if statistics else None)


def outliers(share: float) -> Model:
    def simulate(theta: Tensor) -> Tensor:
        return (theta + 0.1 * torch.randn_like(theta)).where(torch.rand_like(theta) >= share, 1e6)

    return Model(simulate, {"theta": Normal(0.0, 1.0)}, torch.tensor([0.5]))


def _on_circle(angle: Tensor) -> Tensor:
    return torch.cat([angle.cos(), angle.sin()], -1)


def angle() -> Model:
    def simulate(theta: Tensor) -> Tensor:
        return _on_circle(theta) + 0.15 * torch.randn(len(theta), 2)

    return Model(simulate, {"angle": Uniform(0.0, 2 * math.pi)}, _on_circle(torch.tensor([0.05])))


def _angle_moments() -> tuple[list[float], list[float]]:
    grid = torch.linspace(0, 2 * math.pi, 20_001).double()
    weights = (-0.5 * ((_on_circle(grid[:, None]) - angle().observed) / 0.15).square().sum(1)).softmax(0)
    mean = weights @ grid
    return [float(mean)], [float((weights @ (grid - mean).square()).sqrt())]


_NORMAL = [0.5 / 1.01], [0.1 / math.sqrt(1.01)]

PROBLEMS = {
    # By a particle filter, by ABC, and by particle MCMC.
    "influenza": (lambda: Influenza().build(), [1.88, 0.492], [0.12, 0.022]),
    "ricker": (lambda: ricker(True), [3.83, 0.31, 10.2], [0.20, 0.18, 0.6]),
    "ricker_raw": (lambda: ricker(False), [3.76, 0.30, 10.2], [0.15, 0.09, 0.46]),
    "clean": (lambda: outliers(0.0), *_NORMAL),
    "outliers": (lambda: outliers(1 / 500), *_NORMAL),
    "angle": (angle, *_angle_moments()),
}
"""For each: its builder, and the reference's means and sds."""
