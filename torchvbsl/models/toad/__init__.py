"""Fowler's toads, which either move on or return to an earlier refuge (Marchand, Boenke and Green 2017)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.observations import columns, data_generator
from torchvbsl.models.priors import uniform
from torchvbsl.models.toad.simulator import LAGS, RETURN_DISTANCE, simulate, summarise

TRUE_THETA = (1.7, 35.0, 0.6)
_STATISTICS = ("returns", "median", *(f"log_gap_{i + 1}" for i in range(10)))


@dataclass
class Toad(ModelSettings):
    """The toad model, for refuge positions in metres: a row a day, a column a toad, NaN if unseen."""

    data_format = "grid"

    data_seed: int = 0
    """Seeds the observation that is simulated when no data are given."""
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        if data is None:
            theta = torch.tensor([TRUE_THETA], dtype=torch.float64, device="cpu")
            none_missing = theta.new_zeros(63, 66, dtype=torch.bool)
            positions = simulate(theta, none_missing, data_generator(self.data_seed))[0]
        else:
            positions = torch.from_numpy(columns(data, "toad", min_rows=max(LAGS) + 1, gaps=True))
        summaries = summarise(positions[None])[0]
        _check_summaries(summaries, positions)
        prior = {
            "alpha": uniform(1.0, 2.0, device),
            "gamma": uniform(0.0, 100.0, device),
            "p_return": uniform(0.0, 0.9, device),
        }
        names = [f"lag_{lag}_{statistic}" for lag in LAGS for statistic in _STATISTICS]
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.toad.kernel import ToadKernel

            return Model(ToadKernel(positions.isnan().numpy()), prior, summaries, None, names)
        simulator = partial(simulate, missing=positions.isnan().to(device))
        return Model(simulator, prior, positions.to(device), summarise, names)


def _check_summaries(summaries: Tensor, positions: Tensor) -> None:
    for lag, statistics in zip(LAGS, summaries.reshape(len(LAGS), -1), strict=True):
        if not statistics.isfinite().all():
            distance = (positions[lag:] - positions[:-lag]).abs()
            far = distance[distance >= RETURN_DISTANCE]
            raise ValueError(
                f"At a lag of {lag} day(s) the toads have {len(far)} displacements of {RETURN_DISTANCE:g} m "
                f"or more, with {len(far.unique())} distinct values: too few to tell their deciles apart. "
                "Give unrounded positions in metres, a row a day and a column a toad."
            )
