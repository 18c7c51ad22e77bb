"""Choices and response times of 20 subjects, with 200 trials each. Each takes a minute or more.

python examples/drift_diffusion.py
"""

import pandas as pd
import torch
from torch.distributions import Normal, Uniform

import torchvbsl

STEP = 0.005
prior = {
    "drift": Uniform(-4.0, 4.0),
    "boundary": Uniform(0.5, 3.0),
    "bias": Uniform(0.2, 0.8),
    "delay": Uniform(0.05, 0.8),
}


def decide(theta):
    """One trial a row: evidence wanders until it leaves (0, boundary)."""
    evidence = theta["bias"] * theta["boundary"]
    time = theta["delay"] + STEP * torch.rand_like(evidence)
    while (undecided := (evidence > 0) & (evidence < theta["boundary"])).any():
        evidence = evidence + undecided * (theta["drift"] * STEP + STEP**0.5 * torch.randn_like(evidence))
        time = time + undecided * STEP
    return {"correct": evidence > 0, "time": time}


torch.manual_seed(0)  # these data stand in for your own
truths = Normal(torch.tensor([1.0, 1.5, 0.5, 0.3]), torch.tensor([0.3, 0.2, 0.04, 0.04])).sample((20,))
subjects = [
    pd.DataFrame(decide(dict(zip(prior, truth[:, None].expand(4, 200), strict=True)))) for truth in truths
]

method = torchvbsl.Auto(tolerance=0.15)
posteriors = torchvbsl.fit_many(
    decide, prior, subjects, named=True, trials=True, method=method, chunk_size=4096, seed=0
)
print(pd.DataFrame([p.summary()["mean"] for p in posteriors], index=range(len(posteriors))))
posteriors[0].plot_predictive(decide).savefig("drift_diffusion.png")
