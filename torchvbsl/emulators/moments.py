"""How a change of the log-likelihood moves the posterior's means and sds, and its normalising constant."""

import math

import torch
from torch import Tensor


def log_mean(values: Tensor) -> tuple[float, float]:
    """The log of the mean of `exp(values)`, and its standard error."""
    values = values.double().nan_to_num(-math.inf, -math.inf, -math.inf)
    error = float(values.softmax(0).std()) * math.sqrt(len(values))
    return float(values.logsumexp(0)) - math.log(len(values)), error


def moment_weights(draws: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`[..., 2p]`: functions whose posterior means move as each mean in sds, and each log sd, does."""
    standard = ((draws - mean) / sd).clamp(-3, 3)  # or one far draw decides an error
    return torch.cat([standard, (standard.square() - 1) / 2], -1)


def moment_scales(error: Tensor) -> Tensor:
    """`[2p]`, like `error`: how much more an error matters in a log sd than in a mean."""
    return error.new_tensor([1.0, 1.5]).repeat_interleave(len(error) // 2)


def error_from_rows(draws: Tensor, rows: float) -> Tensor:
    """`[2p]`: the error that a flexible fit to so many rows leaves in the posterior of `[B, p]` draws."""
    dim = draws.shape[1]
    return draws.new_full((2 * dim,), math.sqrt((10 + 3 * dim) / max(rows, 1)))


def error_from_curvature(draws: Tensor, rows: float) -> Tensor:
    """`[2p]`: the least error of a regression, since few rows cannot show the curvature that biases it."""
    dim = draws.shape[1]
    error = draws.new_full((2 * dim,), math.sqrt(min(100, 2 + 0.12 * (dim + 1) * (dim + 2)) / max(rows, 1)))
    return error / moment_scales(error)


def error_from_covariance(covariance: Tensor, draws: Tensor) -> Tensor:
    """`[2p]`: the error of a log-likelihood that has this `[m, m]` covariance at the first `m` draws.

    A change `δ` in the log-likelihood moves the posterior mean of `g` by `Cov(g, δ)`.
    """
    weights = moment_weights(draws[: len(covariance)], draws.mean(0), draws.std(0))
    weights -= weights.mean(0)
    # A point paired with itself would add the noise of this very integration.
    moves = (covariance @ weights - covariance.diagonal()[:, None] * weights) * weights
    return moves.sum(0).abs().sqrt() / len(covariance)


def error_from_members(values: Tensor, draws: Tensor, rows: float) -> Tensor:
    """`[2p]`: an ensemble's error, from its members' `[M, B]` log-likelihoods at `[B, p]` posterior draws.

    The members share most rows, so their spread misses a part that depends on the rows' number.
    """
    weights = (values - values.mean(0)).double().softmax(1)
    spread = (weights @ moment_weights(draws, draws.mean(0), draws.std(0))).var(0) / len(values)
    dim = draws.shape[1]
    pooled = spread.view(2, dim).mean(1).repeat_interleave(dim)
    return ((spread + pooled) / 2 + (error_from_rows(draws, rows) / moment_scales(spread)).square()).sqrt()
