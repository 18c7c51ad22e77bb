"""The g-and-k distribution, with a Gaussian copula across series.

Its quantile at `Φ(z)` is `A + B (1 + 0.8 tanh(g z / 2)) (1 + z²)^k z`, which is equation (14) of Ong, Nott,
Tran, Sisson and Drovandi (2018).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import AffineTransform, Independent, TransformedDistribution

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.g_and_k.simulator import simulate, summarise
from torchvbsl.models.observations import columns
from torchvbsl.models.priors import centred_normal, logit_normal, onto_interval
from torchvbsl.priors.transforms import SphericalCorrelationTransform

RATES = Path(__file__).with_name("aud_rates.csv")
_STATISTICS = ("median", "spread", "skewness", "kurtosis")


def exchange_rate_returns(currencies: Sequence[str] = ("USD",)) -> Data:
    """Daily log returns of the Australian dollar, June 2007 to 2013, in any of USD, JPY and EUR.

    They come from cross rates computed from European Central Bank reference rates.
    """
    table = np.genfromtxt(RATES, delimiter=",", names=True, encoding="utf-8")
    present = (table.dtype.names or ())[1:]
    chosen = [name.upper() for name in ([currencies] if isinstance(currencies, str) else currencies)]
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(present):
        raise ValueError(f"Choose currencies from {', '.join(present)}, each once, not {currencies!r}.")
    return {name: np.diff(np.log(table[name])) for name in chosen}


@dataclass
class GAndK(ModelSettings):
    """The g-and-k model. Each column of the data is one series, and the priors suit daily log returns."""

    default_kind = "prices"
    bundled_data = RATES
    bundled_columns = ("USD",)

    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        data = exchange_rate_returns(self.bundled_columns) if data is None else data
        values = torch.from_numpy(columns(data, "g_and_k", min_rows=8))
        series = [str(name) for name in data]
        pairs = [f"{first}_{second}" for i, second in enumerate(series) for first in series[:i]]
        names = [f"{statistic}_{name}" for name in series for statistic in _STATISTICS]
        names += [f"correlation_{pair}" for pair in pairs]
        summaries = summarise(values[None])[0]
        _check_summaries(summaries.tolist(), series, pairs)
        prior = _prior(series, pairs, device)
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.g_and_k.kernel import GAndKKernel

            return Model(GAndKKernel(len(values), len(series)), prior, summaries, None, names)
        simulator = partial(simulate, n=len(values), series=len(series))
        return Model(simulator, prior, values.to(device), summarise, names)


def _check_summaries(summaries: list[float], series: list[str], pairs: list[str]) -> None:
    """Refuses a series with no spread or beyond the prior's reach, and a pair of perfect rank correlation."""
    for i, name in enumerate(series):
        median, spread = summaries[4 * i : 4 * i + 2]
        if spread == 0:
            raise ValueError(
                f"The middle half of series {name!r} is the one value {median:g}, so it has no spread "
                "to fit. Leave this series out."
            )
        # No B below 0.05 gives quartiles further apart than 0.082; the rest allows for sampling noise.
        if abs(median) > 0.1 + spread or spread > 0.2:
            raise ValueError(
                f"Series {name!r} has median {median:.3g} and interquartile range {spread:.3g}, beyond the "
                "reach of the g-and-k prior (|A| < 0.1, B < 0.05). Give log returns, not prices or "
                "percentages, or rescale the series."
            )
    for pair, correlation in zip(pairs, summaries[4 * len(series) :], strict=True):
        if abs(correlation) > 1 - 1e-12:
            raise ValueError(
                f"The two series of the pair {pair} have the same or opposite ranks, so one is a function "
                "of the other. Leave one out."
            )


def _prior(series: list[str], pairs: list[str], device: torch.device | str) -> dict[Any, Any]:
    prior: dict[Any, Any] = {}
    for name in series:
        onto_location = [AffineTransform(0.0, 0.1), *onto_interval(-0.1, 0.1)]
        prior[f"A_{name}"] = TransformedDistribution(centred_normal(2.0, device), onto_location)
        prior[f"B_{name}"] = logit_normal(0.0, 0.05, 2.0, device)
        prior[f"g_{name}"] = logit_normal(-1.0, 1.0, 2.0, device)
        prior[f"k_{name}"] = logit_normal(-0.2, 0.5, 2.0, device)
    if pairs:
        prior[tuple(f"rho_{pair}" for pair in pairs)] = TransformedDistribution(
            Independent(centred_normal([1.75] * len(pairs), device), 1),
            [*onto_interval(0.0, math.pi), SphericalCorrelationTransform(len(series))],
        )
    return prior
