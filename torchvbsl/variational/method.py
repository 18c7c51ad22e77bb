"""Re-exports `Estimate` and `Method`, so that imports written for the first release still work."""

from torchvbsl.method import Estimate, Method

__all__ = ["Estimate", "Method"]
