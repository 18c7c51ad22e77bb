"""Estimators of the lower bound's gradient that need values of the log joint density, not its derivatives."""

from torchvbsl.gradients.base import GradientEstimator
from torchvbsl.gradients.importance import Importance
from torchvbsl.gradients.least_squares import LeastSquares
from torchvbsl.gradients.printed import PrintedScoreFunction
from torchvbsl.gradients.score_function import ScoreFunction
from torchvbsl.gradients.stratified import Stratified

__all__ = [
    "GradientEstimator",
    "Importance",
    "LeastSquares",
    "PrintedScoreFunction",
    "ScoreFunction",
    "Stratified",
]
