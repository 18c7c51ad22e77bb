"""The default method: simulate, emulate, find every mode, check, and fit a family."""

from torchvbsl.auto.method import Auto

__all__ = ["Auto"]
