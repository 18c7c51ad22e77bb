"""The regression's own uncertainty about the log-likelihood.

Sampling error in the coefficients makes the log-likelihood's error a random function of θ. The delta method
gives its covariance between any two points.
"""

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.regression import Prediction, Regression

_POINTS = 256


def likelihood_covariance(emulator: Regression, theta: Tensor, observed: Tensor) -> Tensor:
    """`[m, m]`: the covariance of the log-likelihood's error between the first `m` of `theta`."""
    at = emulator.predict(theta[:_POINTS])
    with torch.enable_grad():
        mean, log_variance = at.mean.clone().requires_grad_(), at.log_variance.clone().requires_grad_()
        total = emulator.log_prob(at._replace(mean=mean, log_variance=log_variance), observed).sum()
        by_mean, by_log_variance = torch.autograd.grad(total, (mean, log_variance))
    by_mean = by_mean @ emulator.means.noise
    covariance = emulator.means.covariance(at.values) * (by_mean @ by_mean.T)
    covariance += _from_scales(emulator, at, by_log_variance) + _from_shape(emulator, at, observed)
    if emulator.validity is not None:
        by_logit = at.values[:, : emulator.validity_count] * -emulator.log_chance(at).expm1()[:, None]
        covariance += by_logit @ emulator.validity.covariance @ by_logit.T
    return covariance


def density_error(rows: Tensor, observed: Tensor, count: int) -> float:
    """The error, in nats, of a fitted Gaussian's log density at `observed`.

    `rows` and `observed` are whitened residuals, `[n, d]` and `[m, d]`. One part of the error is from
    estimating a mean and covariance from `count` rows. The other is Edgeworth's correction for the rows'
    third and fourth moments, as far as it exceeds its own noise.
    """
    dim, u = rows.shape[1], rows @ observed.T
    a, b = rows.square().sum(1, keepdim=True), observed.square().sum(1)
    third = u**3 - 3 * u * (a + b - dim - 2)
    fourth = u**4 - 6 * u**2 * (a + b - dim - 4) + 3 * (a + b) ** 2 - (dim + 2) * (6 * (a + b) - 3 * dim)
    noise, correction = torch.var_mean((third / 6 + fourth / 24).mean(1))
    estimation = float((b.square() + dim).mean()) / count
    return (estimation + max(0.0, float(correction**2 - noise / len(rows)))) ** 0.5


def _kernel(values: Tensor, variances: Tensor) -> Tensor:
    used = values[:, : len(variances)]
    return (used * variances) @ used.T


def _from_scales(emulator: Regression, at: Prediction, slope: Tensor) -> Tensor:
    """The covariance due to errors in the log variances, less what the shape absorbs and counts itself."""
    scales = emulator.scales
    parts = zip(emulator.shape.shrinkages, emulator.shape.freedoms, strict=True)
    covered = torch.stack([shrinkage.variance for shrinkage, freedom in parts if freedom]).amin(0)
    uncovered = torch.ones_like(scales.own.variance)
    shared_count = min(len(covered), len(uncovered))
    uncovered[:shared_count] -= covered[:shared_count]
    total = slope.sum(1)
    shared = _kernel(at.values, scales.shared.variance * uncovered) * total.outer(total) * scales.noise.mean()
    return shared + _kernel(at.values, scales.own.variance * uncovered) * (slope @ scales.own_noise @ slope.T)


def _from_shape(emulator: Regression, at: Prediction, observed: Tensor) -> Tensor:
    """The covariance due to errors in `A`, whose slope is `(r rᵀ - I) / 2` at the whitened residual `r`."""
    shape = emulator.shape
    residual = emulator.residuals(at, observed)
    inner, outer = residual[:, : shape.inner], residual[:, shape.inner :]
    inner_products, outer_products = inner @ inner.T, outer @ outer.T

    def within(products: Tensor, size: int) -> Tensor:
        return products.square() - products.diagonal() - products.diagonal()[:, None] + size

    slopes = (
        within(inner_products, inner.shape[1]),
        2 * inner_products * outer_products,
        within(outer_products, outer.shape[1]),
    )
    covariance = torch.zeros_like(inner_products)
    for slope, shrinkage, noise, freedom in zip(
        slopes, shape.shrinkages, shape.noises, shape.freedoms, strict=True
    ):
        if freedom:
            covariance += _kernel(at.values, shrinkage.variance * noise / (4 * freedom)) * slope
    return covariance
