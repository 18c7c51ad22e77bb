"""Variational families: modules that return a distribution and know their own Fisher geometry."""

from torchvbsl.families.base import Family
from torchvbsl.families.bayesian import Bayesian
from torchvbsl.families.cholesky import CholeskyGaussian
from torchvbsl.families.diagonal import DiagonalGaussian
from torchvbsl.families.gaussian import GaussianFamily
from torchvbsl.families.low_rank import LowRankGaussian
from torchvbsl.families.mixture import GaussianMixture
from torchvbsl.families.natural import NaturalGaussian
from torchvbsl.families.skewed import SkewedGaussian

FAMILIES: dict[str, type[Family]] = {
    "cholesky": CholeskyGaussian,
    "natural": NaturalGaussian,
    "diagonal": DiagonalGaussian,
    "low_rank": LowRankGaussian,
    "skewed": SkewedGaussian,
    "mixture": GaussianMixture,
}

__all__ = [
    "FAMILIES",
    "Bayesian",
    "CholeskyGaussian",
    "DiagonalGaussian",
    "Family",
    "GaussianFamily",
    "GaussianMixture",
    "LowRankGaussian",
    "NaturalGaussian",
    "SkewedGaussian",
]
