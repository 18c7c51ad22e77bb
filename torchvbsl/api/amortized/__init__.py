"""An estimator that is trained once, and then gives the posterior of any data set."""

from torchvbsl.api.amortized.estimator import Estimator
from torchvbsl.api.amortized.training import amortize

__all__ = ["Estimator", "amortize"]
