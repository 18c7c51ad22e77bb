"""Normal scores, and the correlation between them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Ordered(NamedTuple):
    """A sample with each summary sorted separately. Failed rows come last, as plus infinity."""

    values: Tensor
    """`[..., d, N]`: the sorted values."""
    rows: Tensor
    """`[..., d, N]`: the row that each value came from."""
    successes: Tensor
    """`[..., 1, 1]`, in float64: the number of valid rows."""


def order(summaries: Tensor) -> Ordered:
    """Sorts each summary of `[..., N, d]`. A row with a number that is not finite counts as failed."""
    valid = summaries.isfinite().all(-1, keepdim=True)
    values, rows = summaries.double().where(valid, math.inf).mT.contiguous().sort(-1)
    return Ordered(values, rows, valid.sum(-2, keepdim=True).double())


def normal_scores(ordered: Ordered) -> Tensor:
    """The scores `Φ⁻¹(rank / (N + 1))`, `[..., N, d]`, standardised. Failed rows get zeros."""
    values, rows, count = ordered
    ranks = torch.arange(1, values.shape[-1] + 1).to(values)
    valid = ranks <= count
    if ((values.diff() == 0) & valid[..., 1:]).any():
        # Ties share their mean rank. Ranking them by row would correlate summaries that have ties.
        first, last = (torch.searchsorted(values, values, right=right) for right in (False, True))
        ranks = (first + last + 1).to(values) / 2
    scores = torch.special.ndtri(ranks / (count + 1)).where(valid, 0.0)
    scores = (scores - scores.sum(-1, keepdim=True) / count.clamp_min(1)).where(valid, 0.0)
    scores = (
        scores * ((count - 1).clamp_min(0) / scores.square().sum(-1, keepdim=True).clamp_min(1e-9)).sqrt()
    )
    return torch.empty_like(values).scatter_(-1, rows, scores.expand_as(values)).mT


def gaussian_rank_correlation(summaries: Tensor) -> Tensor:
    """The correlation of the normal scores (Boudt, Cornelissen and Croux, 2012).

    Maps `[..., N, d]` to `[..., d, d]`. A constant summary has correlation 0 with the others.
    """
    ordered = order(summaries)
    scores = normal_scores(ordered)
    correlation = scores.mT @ scores / (ordered.successes - 1).clamp_min(1)
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return correlation
