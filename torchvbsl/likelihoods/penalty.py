"""Cross-validation of the shrinkage penalty, by the likelihood of held-out simulations."""

import math

import torch
from torch import Tensor

from torchvbsl.likelihoods import gaussian
from torchvbsl.likelihoods.shrinkage import Shrinkage, split_covariance

FOLDS = 5


def cross_validated_penalty(summaries: Tensor, shrinkage: Shrinkage) -> float:
    """The best candidate penalty for `[S, N, d]` summaries: `N ≥ 5` valid ones at each of a few draws."""
    fold_size = summaries.shape[1] // FOLDS
    rotations = torch.cat([summaries.roll(-fold * fold_size, 1) for fold in range(FOLDS)])
    held_out, training = rotations[:, :fold_size], rotations[:, fold_size:]
    mean, covariance = gaussian.sample_moments(training)
    sd, correlation = split_covariance(covariance)
    scores = ((held_out - mean[:, None]) / sd[:, None]).where(sd[:, None] > 0, 0.0)
    best, least_loss = shrinkage.candidates[-1], math.inf
    # Light penalties are slow, so the search starts heavy and stops once the loss has risen twice.
    rises = 0
    for penalty in reversed(shrinkage.candidates):
        loss = _held_out_loss(scores, shrinkage.shrink(correlation, penalty))
        if loss < least_loss:
            best, least_loss, rises = penalty, loss, 0
        elif (rises := rises + 1) == 2:
            break
    return best


def _held_out_loss(scores: Tensor, correlation: Tensor) -> float:
    scale_tril, failed = torch.linalg.cholesky_ex(correlation)
    if failed.any():
        return math.inf
    distance = torch.linalg.solve_triangular(scale_tril, scores.mT, upper=False).square().sum(1).mean(1)
    return float((distance + 2 * scale_tril.diagonal(dim1=1, dim2=2).log().sum(1)).mean())
