"""The path at which the first release had these."""

from torchvbsl.method import Estimate, Method

__all__ = ["Estimate", "Method"]
