"""Priors that the models share, in float64."""

import torch
from torch.distributions import (
    AffineTransform,
    Normal,
    SigmoidTransform,
    Transform,
    TransformedDistribution,
    Uniform,
)


def centred_normal(sd: float | list[float], device: torch.device | str) -> Normal:
    scale = torch.tensor(sd, dtype=torch.float64, device=device)
    return Normal(torch.zeros_like(scale), scale, validate_args=False)


def onto_interval(low: float, high: float) -> list[Transform]:
    return [SigmoidTransform(), AffineTransform(low, high - low)]


def logit_normal(low: float, high: float, sd: float, device: torch.device | str) -> TransformedDistribution:
    """The distribution on `(low, high)` under which `log((x - low) / (high - x))` is normal with mean 0."""
    return TransformedDistribution(centred_normal(sd, device), onto_interval(low, high))


def uniform(low: float | list[float], high: float | list[float], device: torch.device | str) -> Uniform:
    bounds = torch.tensor([low, high], dtype=torch.float64, device=device)
    return Uniform(bounds[0], bounds[1], validate_args=False)
