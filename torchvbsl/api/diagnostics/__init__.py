"""Checks that simulate or fit again. In each module one function measures and one judges."""

from torchvbsl.api.diagnostics.diagnosing import diagnose
from torchvbsl.api.diagnostics.results import Check, Diagnosis

__all__ = ["Check", "Diagnosis", "diagnose"]
