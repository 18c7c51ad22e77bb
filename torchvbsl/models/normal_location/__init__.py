"""Normal data with unknown mean and unit variance: a toy with an exact posterior."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.observations import require_at_least, single_column
from torchvbsl.models.priors import centred_normal


def simulate(theta: Tensor, n: int) -> Tensor:
    """Simulates `[B, n]` normal values of unit variance around `[B, 1]` means."""
    return theta + torch.randn(len(theta), n, dtype=theta.dtype, device=theta.device)


@dataclass
class NormalLocation(ModelSettings):
    """The normal location model. The data are their own summary, and the prior is N(0, 1)."""

    n: int = 4
    """How many zeros are observed when no data are given."""
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        require_at_least("n", self.n, 1)
        values = [0.0] * self.n if data is None else single_column(data, "normal_location", min_rows=1)
        observed = torch.tensor(values, dtype=torch.float64, device=device)
        prior = {"theta": centred_normal(1.0, device)}
        names = [f"y_{i + 1}" for i in range(len(values))]
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.normal_location.kernel import NormalLocationKernel

            return Model(NormalLocationKernel(len(values)), prior, observed, None, names)
        return Model(partial(simulate, n=len(values)), prior, observed, None, names)
