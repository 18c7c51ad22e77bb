"""Fitting a mixture: a search from many starts, then one joint fit of the components that matter."""

from torchvbsl.variational.mixture.stopping import MixtureStopping

__all__ = ["MixtureStopping"]
