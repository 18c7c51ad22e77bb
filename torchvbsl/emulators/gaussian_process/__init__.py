"""A Gaussian process of the simulator's output, for a few hundred rows."""

from torchvbsl.emulators.gaussian_process.settings import GaussianProcess

__all__ = ["GaussianProcess"]
