"""A moving average of order 2, whose information lies wholly in the covariance of the series."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Independent, TransformedDistribution

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.observations import data_generator, require_at_least, single_column
from torchvbsl.models.priors import uniform
from torchvbsl.priors.transforms import TriangleTransform

TRUE_THETA = (0.6, 0.2)
_INVERTIBLE_REGION = ((0.0, -1.0), (-2.0, 1.0), (2.0, 1.0))


def simulate(theta: Tensor, n: int, generator: torch.Generator | None = None) -> Tensor:
    """Simulates `[B, n]` stationary series `z(t) + θ₁ z(t-1) + θ₂ z(t-2)` from `[B, 2]` coefficients."""
    noise = theta.new_empty(len(theta), n + 2).normal_(generator=generator)
    return noise[:, 2:] + theta[:, :1] * noise[:, 1:-1] + theta[:, 1:] * noise[:, :-2]


@dataclass
class MA2(ModelSettings):
    """The MA(2) model. The series is its own summary, so the synthetic likelihood is exact."""

    n: int = 50
    """The length of the series that is simulated when no data are given."""
    data_seed: int = 0
    """The seed of the simulated series."""
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        if data is None:
            require_at_least("n", self.n, 3)
            theta = torch.tensor([TRUE_THETA], dtype=torch.float64, device="cpu")
            series = simulate(theta, self.n, data_generator(self.data_seed))[0]
        else:
            series = torch.from_numpy(single_column(data, "ma2", min_rows=3))
        onto_triangle = TriangleTransform(
            torch.tensor(_INVERTIBLE_REGION, dtype=torch.float64, device=device)
        )
        square = Independent(uniform([0.0, 0.0], [1.0, 1.0], device), 1)
        prior = {("theta_1", "theta_2"): TransformedDistribution(square, [onto_triangle])}
        names = [f"y_{i + 1}" for i in range(len(series))]
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.ma2.kernel import MA2Kernel

            return Model(MA2Kernel(len(series)), prior, series, None, names)
        return Model(partial(simulate, n=len(series)), prior, series.to(device), None, names)
