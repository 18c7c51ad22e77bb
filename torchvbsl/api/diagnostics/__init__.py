"""Checks that simulate or fit again. Each has a function that measures and one that judges."""

from torchvbsl.api.diagnostics.diagnosing import diagnose
from torchvbsl.api.diagnostics.results import Check, Diagnosis

__all__ = ["Check", "Diagnosis", "diagnose"]
