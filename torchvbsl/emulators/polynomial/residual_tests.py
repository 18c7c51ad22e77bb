"""Signs that standardised residuals `[n, d]` are not Gaussian noise, beyond chance and enough to matter."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchvbsl.emulators.polynomial.means import ridged_factor

_FALSE_ALARMS = 0.005
_SKEWNESS = 0.25
_BEND = 0.2
_KURTOSIS = 1.0
_UNEXPLAINED = 0.02
"""The share of the residuals' variance that a pattern in θ may explain without mattering."""
_BINS = 16
_MOST_ROWS = 1500


def not_gaussian(residuals: Tensor) -> bool:
    """Whether a residual has skewness or kurtosis, or its square is correlated with another residual."""
    count, dim = residuals.shape
    z, limit = (residuals - residuals.mean(0)) / residuals.std(0), _limit(4 * dim)
    skewed = z.pow(3).mean(0).abs() > _SKEWNESS + limit * math.sqrt(6 / count)
    heavy = (z.pow(4).mean(0) - 3).abs() > _KURTOSIS + limit * math.sqrt(24 / count)
    # Each residual may be Gaussian alone, as on an arc, while the size of one follows another.
    z = z @ torch.linalg.inv(ridged_factor(z.T @ z / count, 1e-10)).T
    bent = (z.square().T @ z / count).fill_diagonal_(0).abs() > _BEND + _limit(2 * dim**2) * math.sqrt(
        2 / count
    )
    return bool((skewed | heavy).any() or bent.any())


def patterned(z: Tensor, residuals: Tensor) -> bool:
    """Whether rows that are close in `[n, p]` `z` have similar residuals, or residuals of similar size."""
    values = torch.cat([residuals.clamp(-4, 4), residuals.abs().clamp_max(3)], 1)
    values = (values - values.mean(0)) / values.std(0)
    (count, tests), dim = values.shape, z.shape[1]
    # Slices along each axis see a fault in one parameter of many, and nearest neighbours any fault in a few.
    size = count // _BINS
    slices = values[z.argsort(0)[: size * _BINS].T].view(dim, _BINS, size, tests)
    between = slices.mean(2).square().mean(1)
    chance = (1 + _limit(dim * tests) * math.sqrt(2 / (9 * _BINS))) ** 3 / max(size, 1)
    z, values = z[-_MOST_ROWS:].float(), values[-_MOST_ROWS:]
    nearest = torch.cdist(z, z).fill_diagonal_(math.inf).argmin(1)
    alike = (values * values[nearest]).mean(0)
    return bool(
        (between > _UNEXPLAINED + chance).any()
        or (alike > _UNEXPLAINED + _limit(tests) * math.sqrt(1.6 / len(z))).any()
    )


def _limit(tests: int) -> float:
    """The critical normal score for this number of tests, by Bonferroni's correction."""
    return -NormalDist().inv_cdf(_FALSE_ALARMS / tests)
