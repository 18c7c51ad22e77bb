"""An outbreak in a closed population, from daily counts of the ill. Many simulated outbreaks die out."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.observations import require_at_least, single_column
from torchvbsl.models.priors import uniform

BOARDING_SCHOOL = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
"""Pupils in bed on each day, of 763, at a boarding school (British Medical Journal, 4 March 1978)."""
STEPS_A_DAY = 10


def simulate(theta: Tensor, population: int, days: int) -> Tensor:
    """Simulates `[B, days]` counts of the ill from `[B, 2]` daily rates of infection and of recovery."""
    infection, recovery = theta.T / STEPS_A_DAY
    susceptible, ill = torch.full_like(infection, population - 1), torch.ones_like(infection)
    recovering, counts = -torch.expm1(-recovery), []
    for _ in range(days):
        for _ in range(STEPS_A_DAY):
            infected = torch.binomial(susceptible, -torch.expm1(-infection * ill / population))
            susceptible, ill = susceptible - infected, ill + infected - torch.binomial(ill, recovering)
        counts.append(ill)
    return torch.poisson(torch.stack(counts, 1))


@dataclass
class Influenza(ModelSettings):
    """A stochastic SIR model that starts from one case. The counts are their own summary."""

    population: int = 763
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        require_at_least("population", self.population, 2)
        values = BOARDING_SCHOOL if data is None else single_column(data, "influenza", min_rows=2)
        counts = torch.tensor(values, dtype=torch.float64, device=device)
        wrong = ((counts < 0) | (counts != counts.round())).nonzero()
        if len(wrong):
            row = int(wrong[0])
            raise ValueError(
                f"The influenza model takes counts, but row {row + 1} holds {float(counts[row]):g}."
            )
        prior = {"beta": uniform(0.0, 5.0, device), "gamma": uniform(0.0, 2.0, device)}
        names = [f"day {day + 1}" for day in range(len(counts))]
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.influenza.kernel import InfluenzaKernel

            return Model(
                InfluenzaKernel(self.population, len(counts), STEPS_A_DAY), prior, counts, None, names
            )
        return Model(
            partial(simulate, population=self.population, days=len(counts)), prior, counts, None, names
        )
