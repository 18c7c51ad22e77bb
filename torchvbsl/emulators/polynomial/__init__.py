"""Gaussian summaries, whose mean and covariance are polynomials in the parameters."""

from torchvbsl.emulators.polynomial.emulator import Polynomial, RankPolynomial

__all__ = ["Polynomial", "RankPolynomial"]
