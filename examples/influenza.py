"""From a table of daily counts to the reproduction number of an influenza outbreak.

The counts are from a boarding school (British Medical Journal, 4 March 1978).

python examples/influenza.py
"""

import pandas as pd
import torch
from torch.distributions import Uniform

import torchvbsl

in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
observed = pd.DataFrame({"in_bed": in_bed}, index=pd.RangeIndex(1, 15, name="day"))
prior = {"infection": Uniform(0.0, 5.0), "recovery": Uniform(0.0, 2.0), "pupils": 763}


def outbreak(theta):
    """Ten steps a day, for a batch of schools with one pupil ill at the start."""
    healthy, ill, counts = theta["pupils"] - 1, torch.ones_like(theta["pupils"]), []
    for _ in in_bed:
        for _ in range(10):
            infected = torch.binomial(
                healthy, 1 - torch.exp(-theta["infection"] * ill / theta["pupils"] / 10)
            )
            recovered = torch.binomial(ill, 1 - torch.exp(-theta["recovery"] / 10))
            healthy, ill = healthy - infected, ill + infected - recovered
        counts.append(torch.poisson(ill))
    return {"in_bed": torch.stack(counts, 1)}


posterior = torchvbsl.fit(outbreak, prior, observed, named=True, seed=0)
draws = posterior.draws(4000).eval("R0 = infection / recovery")
print(draws.quantile([0.05, 0.5, 0.95]))
posterior.plot_predictive(outbreak).savefig("influenza.png")
