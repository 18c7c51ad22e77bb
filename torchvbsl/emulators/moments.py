"""How a change of the log-likelihood moves the posterior's means and sds, and its normalising constant."""

import math

import torch
from torch import Tensor

_WILDEST = 10.0
"""The most nats that an error of the log-likelihood counts for, so that one far draw cannot decide all."""


def log_mean(values: Tensor) -> tuple[float, float]:
    """The log of the mean of `exp(values)`, and its standard error."""
    values = values.double().nan_to_num(-math.inf, -math.inf, -math.inf)
    error = float(values.softmax(0).std()) * math.sqrt(len(values))
    return float(values.logsumexp(0)) - math.log(len(values)), error


def moment_weights(draws: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The `[..., 2p]` functions whose posterior means track each mean, in sds, and each log sd."""
    standard = ((draws - mean) / sd).clamp(-3, 3)  # The clamp keeps one far draw from deciding an error.
    return torch.cat([standard, (standard.square() - 1) / 2], -1)


def error_from_deviations(deviations: Tensor, draws: Tensor) -> Tensor:
    """`[2p]`: the error of each posterior mean in sds, and of each log sd.

    `deviations` is `[K, m]`: draws of the log-likelihood's error at the first `m` of the `[B, p]` posterior
    draws. A change `δ` of the log-likelihood moves the posterior mean of `g` by `Cov(g, δ)`.
    """
    count = deviations.shape[1]
    weights = moment_weights(draws[:count], draws.mean(0), draws.std(0)).nan_to_num()
    weights, deviations = weights - weights.mean(0), deviations - deviations.mean(1, keepdim=True)
    # A point paired with itself would add the noise of this very integration.
    squares = (deviations @ weights).square().mean(0) - deviations.square().mean(0) @ weights.square()
    return squares.abs().sqrt() / count


def deviations_with(covariance: Tensor) -> Tensor:
    """`[m, m]` draws whose mean outer product is this covariance, plus a small jitter on its diagonal."""
    jitter = (1e-6 * covariance.diagonal() + 1e-9 * covariance.diagonal().mean() + 1e-30).diag()
    return torch.linalg.cholesky_ex(covariance + jitter).L.T * math.sqrt(len(covariance))


def deviations_among(values: Tensor) -> Tensor:
    """`[K, m]` draws of the error, from the log-likelihoods of `K` separate fits to similar rows."""
    gaps = (values - values.mean(0)).double().nan_to_num(0.0)
    gaps = (gaps - gaps.median(1, keepdim=True).values).clamp(-_WILDEST, _WILDEST)
    return gaps * math.sqrt(len(values) / (len(values) - 1))
