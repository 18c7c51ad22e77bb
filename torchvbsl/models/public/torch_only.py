"""The simulators of the public tasks on which other libraries are benchmarked too. They need torch alone."""

import math

import torch
from torch import Tensor

BOXES = {"slcp": (5, 3.0), "two_moons": (2, 1.0)}
"""Each task's number of parameters, and the bound `b` of its uniform prior on `(-b, b)`."""


def slcp(theta: Tensor) -> Tensor:
    """Simulates the task "simple likelihood, complex posterior": four bivariate normals, as `[B, 8]`."""
    first, second = torch.randn(2, len(theta), 4, dtype=theta.dtype, device=theta.device)
    mean_x, mean_y, root_x, root_y, angle = theta.T[:, :, None]
    mixed = angle.tanh() * first + second / angle.cosh()
    points = torch.stack([mean_x + root_x.square() * first, mean_y + root_y.square() * mixed], -1)
    return (points + 1e-3 * torch.randn_like(points)).flatten(1)


def two_moons(theta: Tensor) -> Tensor:
    angle = math.pi * (torch.rand_like(theta[:, 0]) - 0.5)
    radius = 0.1 + 0.01 * torch.randn_like(angle)
    along, across = theta.sum(1).abs(), theta[:, 1] - theta[:, 0]
    x = radius * angle.cos() + 0.25 - along / math.sqrt(2)
    return torch.stack([x, radius * angle.sin() + across / math.sqrt(2)], 1)
