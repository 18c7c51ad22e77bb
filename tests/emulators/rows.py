"""Rows for fitting an emulator alone, around a standard normal posterior."""

import torch

from torchvbsl.emulators import Rows
from torchvbsl.emulators.region import Region


def draws(count, seed, dim=2, sd=1.5):
    torch.manual_seed(seed)
    return sd * torch.randn(count, dim, dtype=torch.float64)


def rows_of(unconstrained, summaries, observed, resolution=0.0, shape=None):
    dim = unconstrained.shape[1]
    region = Region(torch.zeros(dim).double(), 1.5 * torch.eye(dim).double())

    def nearby(points):
        return points.norm(dim=1) < 8

    observed = torch.as_tensor(observed).double().flatten()
    spacing = torch.full_like(observed, resolution)
    return Rows(
        unconstrained,
        summaries.double().flatten(1),
        nearby(unconstrained),
        nearby,
        region,
        observed,
        spacing,
        lambda x: x,
        shape,
        places=None if shape is None else torch.arange(len(observed)).view(shape),
    )


def moment_gaps(emulator, exact, dim=2):
    """The worst error of a mean in sds and of a log sd, under a standard normal prior."""
    points = draws(20_000, 99, dim, 1.0)
    weights = torch.stack([emulator.log_likelihood(points), exact(points)]).softmax(1)
    means = weights @ points
    sds = (weights @ points.square() - means.square()).sqrt()
    return float(((means[0] - means[1]) / sds[1]).abs().max()), float((sds[0] / sds[1]).log().abs().max())
