"""Simulators that take one seed a row, so that a row's result does not depend on its chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.simulation.blame import blame


class SeededSimulator(ABC):
    """A simulator whose row `i` is a function of `theta[i]` and `seeds[i]` alone."""

    compiled = False
    """True for a kernel that uses no global generator and little memory. It then gets large chunks."""

    @abstractmethod
    def simulate(self, theta: NDArray[np.float64], seeds: NDArray[np.uint64]) -> NDArray[Any]:
        """Simulates `[B, ...]` data sets from `[B, p]` parameters and `[B]` seeds."""

    def __call__(self, theta: Tensor) -> Tensor:
        """Acts as a plain simulator, with seeds from torch's global generator."""
        seeds = torch.randint(2**63 - 1, (len(theta),), device="cpu").numpy().astype(np.uint64)
        return torch.as_tensor(self.simulate(as_rows(theta), seeds), device=theta.device)


def as_rows(theta: Tensor) -> NDArray[np.float64]:
    """A C-ordered float64 NumPy copy of θ, which the simulator is free to overwrite."""
    return np.array(theta.detach().cpu().numpy(), dtype=np.float64, order="C")


class PerDraw(SeededSimulator):
    """A simulator that calls `function(theta, rng)` for each row, with a generator from that row's seed."""

    def __init__(self, function: Callable[[NDArray[np.float64], np.random.Generator], Any]) -> None:
        self.function = function

    def simulate(self, theta: NDArray[np.float64], seeds: NDArray[np.uint64]) -> NDArray[Any]:
        results = []
        for row, seed in zip(theta, seeds, strict=True):
            try:
                results.append(np.array(self.function(row.copy(), np.random.default_rng(seed))))
            except Exception as error:
                blame(error, f"at theta = {row.tolist()}")
                raise
        return _stack(results)


def _stack(results: list[NDArray[Any]]) -> NDArray[Any]:
    """Stacks data sets. A bare NaN or None stands for a whole data set that failed."""
    results = [np.array(np.nan) if r.ndim == 0 and r.item() is None else r for r in results]
    if any(r.ndim == 0 and isinstance(r.item(), dict) for r in results):
        raise TypeError(
            "The simulator returns a dict. Give the observed data as a dict or table with its names."
        )
    shapes = {r.shape for r in results if r.ndim > 0 or np.isfinite(r)}
    if len(shapes) > 1:
        raise ValueError(
            f"The simulator returned data sets of different shapes: {sorted(shapes)}. "
            "For data sets of varying length, pass summary=torchvbsl.per_dataset(...)."
        )
    shape = shapes.pop() if shapes else ()
    return np.stack([r if r.shape == shape else np.broadcast_to(r, shape) for r in results])


def per_draw(function: Callable[[NDArray[np.float64], np.random.Generator], Any]) -> PerDraw:
    """Adapts `function(theta, rng)`, which simulates one data set from one NumPy vector, for `fit`."""
    if not callable(function):
        raise TypeError(f"per_draw needs a function of (theta, rng), not {type(function).__name__}.")
    return PerDraw(function)
