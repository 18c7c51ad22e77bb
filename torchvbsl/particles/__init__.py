"""Sampling a density that can be evaluated, and fitting mixtures to the draws."""
