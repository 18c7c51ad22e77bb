"""An estimator that is trained once, and then gives the posterior of any data set."""

from torchvbsl.amortized.estimator import Estimator
from torchvbsl.amortized.training import amortize

__all__ = ["Estimator", "amortize"]
