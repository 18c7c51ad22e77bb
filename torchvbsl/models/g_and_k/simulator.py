"""The g-and-k simulator and its summaries in plain torch.

A row of theta is `A, B, g, k` for each series, then the copula's correlations (1,0), (2,0), (2,1), (3,0), ...
"""

import torch
from torch import Tensor

ASYMMETRY = 0.8
"""The constant `c` of the quantile function."""
CORRELATION_TOLERANCE = 1e-6
"""How far from positive semidefinite rounding may have taken the correlations."""


def octile_ranks(n: int) -> list[int]:
    """The seven octiles' ranks, counted from 0. Octile `j` is order statistic `ceil(n j / 8)`, from 1."""
    return [(n * j - 1) // 8 for j in range(1, 8)]


def simulate(theta: Tensor, n: int, series: int) -> Tensor:
    """Simulates `[B, n, series]` data from `[B, p]` parameters."""
    theta = theta.detach()
    z = torch.randn(len(theta), series, n, dtype=theta.dtype, device=theta.device)
    if series > 1:
        z = _correlation_factor(theta[:, 4 * series :], series) @ z
    location, scale, g, k = theta[:, : 4 * series].reshape(-1, series, 4, 1).unbind(2)
    # The quantile function is applied in place, since `z` may take gigabytes.
    skewed = (z * (g / 2)).tanh_()
    torch.addcmul(z, skewed, z, value=ASYMMETRY, out=skewed)
    tails = torch.addcmul(z.new_ones(()), z, z, out=z).pow_(k).mul_(scale)
    return torch.addcmul(location, skewed, tails, out=skewed).mT


def _correlation_factor(correlations: Tensor, series: int) -> Tensor:
    """The correlations' Cholesky factor, even if one has rounded to ±1. It holds NaN if none exists."""
    factor = correlations.new_zeros(len(correlations), series, series)
    pairs = iter(correlations.unbind(1))
    for i in range(series):
        left = correlations.new_ones(len(correlations))
        for j in range(i):
            residual = next(pairs) - (factor[:, i, :j] * factor[:, j, :j]).sum(1)
            entry = (residual / factor[:, j, j]).nan_to_num().clamp(-left.sqrt(), left.sqrt())
            reached = (entry * factor[:, j, j] - residual).abs() <= CORRELATION_TOLERANCE
            factor[:, i, j] = entry.where(reached, torch.nan)
            left = (left - entry.square()).clamp(min=0)
        factor[:, i, i] = left.sqrt()
    return factor


def summarise(data: Tensor) -> Tensor:
    """The `[B, p]` summaries of `[B, n, series]` data.

    Each series gives its median, spread, skewness and kurtosis, from its octiles. Then each pair of series
    gives the correlation of its normal scores.
    """
    _, n, series = data.shape
    ordered, order = data.detach().mT.contiguous().sort(-1)
    e1, e2, e3, e4, e5, e6, e7 = torch.stack([ordered[..., rank] for rank in octile_ranks(n)])
    spread = e6 - e2
    statistics = [e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread]
    marginal = torch.stack(statistics, -1).flatten(1)
    if series == 1:
        return marginal
    scores = ordered.scatter_(-1, order, _normal_scores(ordered))
    means = scores.mean(-1, keepdim=True)
    products = scores @ scores.mT - n * means * means.mT
    norms = products.diagonal(dim1=1, dim2=2).sqrt()
    rows, columns = torch.tril_indices(series, series, -1, device=data.device)
    return torch.cat([marginal, products[:, rows, columns] / (norms[:, rows] * norms[:, columns])], 1)


def _normal_scores(ordered: Tensor) -> Tensor:
    """The normal scores `Φ⁻¹(rank / (n + 1))` of sorted values. Ties share their average rank."""
    n = ordered.shape[-1]
    # For a value x, the count below x plus the count up to x is twice its average rank, less 1.
    counts = torch.searchsorted(ordered, ordered, out_int32=True)
    counts += torch.searchsorted(ordered, ordered, out_int32=True, right=True)
    levels = torch.arange(1, 2 * n + 2, dtype=ordered.dtype, device=ordered.device) / (2 * n + 2)
    return torch.special.ndtri(levels).index_select(0, counts.flatten()).view_as(ordered)
