"""The α-stable distribution in Nolan's S0 form."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.distributions import ExpTransform, TransformedDistribution

from torchvbsl.models.base import Data, Model, ModelSettings, uses_kernel
from torchvbsl.models.observations import single_column
from torchvbsl.models.priors import centred_normal, logit_normal
from torchvbsl.models.stable.mcculloch import mcculloch_summaries
from torchvbsl.models.stable.simulator import ALPHA_RANGE, quantile_statistics, simulate

SAMPLE = Path(__file__).with_name("stable.csv")
_SUMMARIES = {
    "quantiles": (quantile_statistics, ("log_nu_alpha", "nu_beta", "log_iqr", "median")),
    "mcculloch": (mcculloch_summaries, ("logit_alpha_hat", "logit_beta_hat", "log_gamma_hat", "delta_hat")),
}


@dataclass
class Stable(ModelSettings):
    """The stable model for one column of independent values. It bundles 500 draws at (1.5, 0.5, 1, 0)."""

    bundled_data = SAMPLE

    summaries: str = "quantiles"
    """The summaries: four statistics of `quantiles`, or the `mcculloch` estimate that they give."""
    kernel: bool = True

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        if self.summaries not in _SUMMARIES:
            raise ValueError(f"summaries must be {' or '.join(_SUMMARIES)}, not {self.summaries!r}.")
        summarise, names = _SUMMARIES[self.summaries]
        data = {"y": np.loadtxt(SAMPLE, skiprows=1)} if data is None else data
        values = torch.from_numpy(single_column(data, "stable", min_rows=8))
        if not quantile_statistics(values[None]).isfinite().all():
            raise ValueError(
                "The middle half of the data is one repeated value, so they have no spread to fit. "
                "The stable model needs continuous measurements."
            )
        prior = {
            "alpha": logit_normal(*ALPHA_RANGE, 1.0, device),
            "beta": logit_normal(-1.0, 1.0, 1.0, device),
            "gamma": TransformedDistribution(centred_normal(1.0, device), [ExpTransform()]),
            "delta": centred_normal(1.0, device),
        }
        if uses_kernel(self.kernel, device):
            from torchvbsl.models.stable.kernel import McCullochKernel, StableKernel

            kernel = McCullochKernel if self.summaries == "mcculloch" else StableKernel
            return Model(kernel(len(values)), prior, summarise(values[None])[0], None, list(names))
        return Model(partial(simulate, n=len(values)), prior, values.to(device), summarise, list(names))
