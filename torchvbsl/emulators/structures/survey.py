"""What the stored rows show about the positions of a data set, before any network is trained."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchvbsl.emulators.independence import are_dependent, is_beyond
from torchvbsl.emulators.neural.networks import uniforms

_MOST_COVARIATES = 10
_AGREEMENT = 0.7
_STRETCH = 20


def are_exchangeable(values: Tensor, width: int, generator: torch.Generator) -> bool:
    """Whether `[n, P, C]` values, which are NaN in gaps, show no sign that their order matters.

    The tests use ranks within each data set, which are then free of θ. `width` is the lag of one more test.
    """
    values = values[:, values[0].isfinite().all(1)]
    count = values.shape[1]
    if count < 2:
        return False
    shuffled = uniforms(values, generator).argsort(1)  # The shuffle breaks ties at random.
    order = shuffled.gather(1, values.gather(1, shuffled).argsort(dim=1, stable=True))
    scores = torch.special.ndtri((torch.arange(count, device=values.device).double() + 0.5) / count)
    scores = torch.empty_like(values).scatter_(1, order, scores[:, None].expand_as(values))
    sizes = scores.abs() - scores.abs().mean()
    for series in (scores / scores.std(), sizes / sizes.std()):
        flat = series.flatten(1)
        if is_beyond(flat.mean(0).square().mean() * len(flat) - 1, 0.1, math.sqrt(2 / flat.shape[1])):
            return False
        # Under a wide prior a trend may have either sign, so it shows in products and not in means.
        pairs = torch.cdist(flat[:200], flat[:200]).square() / 2 - flat.shape[1]
        spread = pairs.triu(1).square().sum() / math.comb(len(pairs), 2) / flat.shape[1]
        if is_beyond(spread * (count - 1) / count - 1, 0.1, 2 / len(pairs)):
            return False
        channels = values.shape[2]
        if are_dependent(flat, {channels, 2 * channels, 3 * channels, width * channels}, 0.15):
            return False
    return True


def calm_sizes(y: Tensor) -> Tensor:
    """The `[C]` sizes within which a quarter of the `[n, P, C]` data sets stay for some stretch."""
    stretch = min(_STRETCH, y.shape[1])
    return max_pool1d(y.abs().mT, stretch, stretch // 2 + 1).amin(2).quantile(0.25, dim=0)


def covariates_of(y: Tensor, z: Tensor) -> Tensor:
    """`[P, K]`: the patterns in which θ moves the positions, as a design or a season does.

    `y` is `[n, P, C]` and `z` `[n, p]`. A pattern counts if two halves of the rows both show it.
    """
    design, y = torch.cat([torch.ones_like(z[:, :1]), z], 1), y.clamp(-6, 6).mT
    weights = 1 / (1 + y.square().mean((1, 2)))[:, None]
    halves = []
    for x, part, weight in zip(*((v[0::2], v[1::2]) for v in (design, y, weights)), strict=True):
        gram = (weight * x).T @ x + 0.1 * torch.eye(x.shape[1]).to(x)
        slopes = torch.linalg.solve(gram, (weight * x).T @ part.flatten(1)).reshape(-1, y.shape[2])
        halves.append((slopes - slopes.mean(1, keepdim=True)).double())
    mixes = torch.linalg.eigh(halves[0] @ halves[1].T + halves[1] @ halves[0].T).eigenvectors
    first, second = (mixes.flip(1)[:, :_MOST_COVARIATES].T @ half for half in halves)
    patterns = (first + second)[torch.cosine_similarity(first, second, eps=1e-12) > _AGREEMENT]
    return (patterns / patterns.square().mean(1, keepdim=True).sqrt()).T
