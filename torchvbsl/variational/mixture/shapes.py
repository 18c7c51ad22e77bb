"""Measures whether two components coincide or one fits badly, and splits a component in two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.families import CholeskyGaussian
from torchvbsl.families.whitening import Whitening
from torchvbsl.gradients.least_squares import quadratic_design

_OFFSET = 0.6
"""How far each half starts from its parent's mean, in sds."""


class ShapeError(NamedTuple):
    """How badly a Gaussian component fits its part of the posterior, and in which direction."""

    nats: float
    """The approximate KL divergence from the component to its part of the posterior."""
    axis: Tensor
    """The unit vector, in the component's whitened coordinates, along which the fit is worst."""


def separation(one: CholeskyGaussian, other: CholeskyGaussian) -> float:
    """The Bhattacharyya distance, which is `δ² / 8` for Gaussians of equal covariance `δ` sds apart."""
    loc, scale = other.moments()
    offset, relative = (loc - one.loc) @ one.precision_tril.tril(), one.precision_tril.tril().T @ scale
    axes, lengths, _ = torch.linalg.svd(relative)
    variances = (1 + lengths.square()) / 2
    return float(((offset @ axes).square() / variances).sum() / 8 + (variances / lengths).log().sum() / 2)


def shape_error(component: CholeskyGaussian, theta: Tensor, gaps: Tensor) -> ShapeError:
    """A component's misfit, from the non-quadratic part of `gaps = log joint - log q` at its draws."""
    z = Whitening(*component.moments()).whiten(theta)
    design = quadratic_design(z)
    residuals = gaps - _projected(gaps, design)
    # Only what smooth terms of degree 3 and 4 explain, beyond chance, can be told from noise.
    higher = design[:, 1:] * z.square().sum(1, keepdim=True)
    basis = torch.linalg.qr(torch.cat([design, higher], 1)).Q[:, design.shape[1] :]
    noise = (residuals.square() @ basis.square()).sum() / len(z)
    chance = float(noise) * (1 + 5 * math.sqrt(2 / higher.shape[1]))
    residuals = basis @ (residuals @ basis)
    squares = residuals.square()
    axis = torch.linalg.eigh((z.T * squares) @ z).eigenvectors[:, -1]
    return ShapeError((float(squares.mean()) - chance) / 2, axis)


def split(parent: CholeskyGaussian, child: CholeskyGaussian, axis: Tensor) -> None:
    """Makes `parent` and `child` two halves along `axis` that keep the parent's mean and covariance."""
    loc, scale = parent.moments()
    offset = _OFFSET * scale @ axis
    narrowed = scale - (1 - math.sqrt(1 - _OFFSET**2)) * (scale @ axis).outer(axis)
    scale_tril = torch.linalg.qr(narrowed.T).R.T
    parent.reset(loc - offset, scale_tril)
    child.reset(loc + offset, scale_tril)


def _projected(values: Tensor, design: Tensor) -> Tensor:
    basis = torch.linalg.qr(design).Q
    return basis @ (values @ basis)
