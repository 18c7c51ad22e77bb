"""R-hat and the effective sample size (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import math

import torch
from torch import Tensor


def r_hat(chains: Tensor) -> Tensor:
    """Split, rank-normalised R-hat, the worse of the bulk's and the tails': `[chains, n, p]` to `[p]`."""
    halves = _split(chains)
    folded = (halves - halves.flatten(0, 1).quantile(0.5, dim=0)).abs()
    ratios = [pooled / within for within, pooled in map(_variances, map(_normal_scores, (halves, folded)))]
    return torch.maximum(*ratios).sqrt().nan_to_num(math.inf, math.inf)


def effective_size(chains: Tensor) -> Tensor:
    """The bulk effective sample size, by Geyer's initial monotone sequence: `[chains, n, p]` to `[p]`."""
    scores = _normal_scores(_split(chains))
    count, length = scores.shape[:2]
    within, pooled = _variances(scores)
    spectrum = torch.fft.rfft(scores - scores.mean(1, keepdim=True), 2 * length, dim=1)
    autocovariance = torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :length].mean(0) / length
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp_min(0).sum(0) - 1
    return (count * length / time.clamp_min(1.0)).nan_to_num(0.0)


def _split(chains: Tensor) -> Tensor:
    half = chains.shape[1] // 2
    return torch.cat([chains[:, :half], chains[:, -half:]]).double()


def _variances(chains: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within chains, and the pooled variance within and between them."""
    within, length = chains.var(1).mean(0), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(1).var(0)


def _normal_scores(chains: Tensor) -> Tensor:
    """The normal scores of the pooled ranks. Ties, which every rejection makes, share their average rank."""
    columns = chains.flatten(0, 1).T.contiguous()
    ordered = columns.sort(1).values
    ranks = (torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True) + 1) / 2
    return torch.special.ndtri((ranks.double() - 3 / 8) / (columns.shape[1] + 1 / 4)).T.reshape(chains.shape)
