"""Checks that need no simulations of their own. Each has a function that measures and one that judges."""

from torchvbsl.checks.importance import Reweighting, importance_warning, reweight
from torchvbsl.checks.normality import Normality, measure_normality, normality_warning
from torchvbsl.checks.pareto import pareto_k, pareto_smooth
from torchvbsl.checks.reference import c2st

__all__ = [
    "Normality",
    "Reweighting",
    "c2st",
    "importance_warning",
    "measure_normality",
    "normality_warning",
    "pareto_k",
    "pareto_smooth",
    "reweight",
]
