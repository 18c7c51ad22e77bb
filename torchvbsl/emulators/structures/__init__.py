"""Likelihoods that are products of factors with shared weights: one for each step, value, pixel or trial."""

from torchvbsl.emulators.structures.settings import IndependentValues, Neighbourhoods, TrialDensity
from torchvbsl.emulators.structures.trials import Trials

__all__ = ["IndependentValues", "Neighbourhoods", "TrialDensity", "Trials"]
