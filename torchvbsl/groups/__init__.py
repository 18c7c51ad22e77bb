"""The default method for many groups in one model. `loop.py` has the outline."""

from torchvbsl.groups.method import fit_groups

__all__ = ["fit_groups"]
