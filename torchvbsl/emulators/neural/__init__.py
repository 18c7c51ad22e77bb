"""Ensembles of small networks: a mixture density of the summaries, and summaries learned from the data."""

from torchvbsl.emulators.neural.density import Neural
from torchvbsl.emulators.neural.learned import LearnedSummaries

__all__ = ["LearnedSummaries", "Neural"]
