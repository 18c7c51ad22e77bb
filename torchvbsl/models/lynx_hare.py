"""Hares and the lynxes that eat them, by the Lotka-Volterra equations, from yearly counts of pelts."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import LogNormal

from torchvbsl.models.base import Data, Model, ModelSettings
from torchvbsl.models.observations import columns
from torchvbsl.simulation.seeded import per_draw

PELTS = {
    "hare": (
        *(30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1),
        *(40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7),
    ),
    "lynx": (
        *(4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4),
        *(8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6),
    ),
}
"""Thousands of pelts, from the Hudson's Bay Company's records for 1900 to 1920, as posteriordb gives them."""


@dataclass(frozen=True)
class NoisyModel(Model):
    """A model with a deterministic simulator. `noise` gives the data's distribution around its output."""

    noise: Any = None


def populations(theta: NDArray[np.float64], rng: np.random.Generator, years: int) -> NDArray[np.float64]:
    """The `[years, 2]` hares `u` and lynxes `v`, where `u' = (a - b v) u` and `v' = (d u - c) v`."""
    from scipy.integrate import odeint  # SciPy is slow to import.

    a, b, c, d = theta[:4]

    def slopes(logs: NDArray[np.float64], _: float) -> tuple[float, float]:
        return a - b * math.exp(min(logs[1], 100)), d * math.exp(min(logs[0], 100)) - c

    return np.exp(odeint(slopes, np.log(theta[4:]), np.arange(years), rtol=1e-9, atol=1e-9, mxstep=100_000))


def pelts(clean: Tensor, sigma_hare: Tensor, sigma_lynx: Tensor) -> LogNormal:
    """The log-normal distribution of the pelts around the `[B, years, 2]` populations `clean`."""
    return LogNormal(clean.log(), torch.stack([sigma_hare, sigma_lynx], 1)[:, None])


@dataclass
class LynxHare(ModelSettings):
    """A deterministic model with stated noise. Its data have the columns `hare` and `lynx`, a row a year."""

    data_format = "grid"

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> NoisyModel:
        from scipy.stats import truncnorm  # SciPy is slow to import.

        given: Any = PELTS if data is None else data
        table, names = columns(given, "lynx_hare", 3, gaps=True), [name.strip().casefold() for name in given]
        if sorted(names) != list(PELTS):
            raise ValueError(f"The lynx_hare model takes the columns hare and lynx, not {list(given)}.")
        observed = torch.as_tensor(table[:, [names.index(name) for name in PELTS]], device=device)
        fast, slow = truncnorm(-2, math.inf, 1, 0.5), truncnorm(-1, math.inf, 0.05, 0.05)
        start, sigma = (LogNormal(observed.new_tensor(centre), 1.0) for centre in (math.log(10), -1.0))
        prior = {"a": fast, "b": slow, "c": fast, "d": slow}
        prior |= {"hare_0": start, "lynx_0": start, "sigma_hare": sigma, "sigma_lynx": sigma}
        labels = [f"{name} in year {year}" for year in range(len(table)) for name in PELTS]
        return NoisyModel(
            per_draw(partial(populations, years=len(table))), prior, observed, None, labels, pelts
        )
