"""The default method for hierarchical models, whose data come in G groups.

The *local* parameters have a value for each group. The *upper* parameters have one value in all: they are the
hyperparameters of the local ones, and the *shared* parameters that the simulator reads. `loop.py` has the
outline.
"""

from torchvbsl.groups.method import fit_groups

__all__ = ["fit_groups"]
