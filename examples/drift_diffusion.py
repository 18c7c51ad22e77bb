"""Choices and response times of 20 subjects in one model, with an effect of the stimulus on the drift.

It takes a few minutes.

python examples/drift_diffusion.py
"""

import pandas as pd
import torch
from torch.distributions import HalfNormal, LogNormal, Normal

import torchvbsl
from torchvbsl import per_group

STEP, SUBJECTS, TRIALS = 0.005, 20, 200
prior = {
    "mean_drift": Normal(0.0, 1.5),
    "sd_drift": HalfNormal(0.5),
    "log_boundary": Normal(0.3, 0.4),
    "sd_boundary": HalfNormal(0.3),
    "drift": per_group(lambda mean_drift, sd_drift: Normal(mean_drift, sd_drift)),
    "boundary": per_group(lambda log_boundary, sd_boundary: LogNormal(log_boundary, sd_boundary)),
    "easy_effect": Normal(0.0, 1.0),  # these two are shared by all subjects
    "delay": LogNormal(-1.2, 0.4),
}


def decide(theta, easy):
    """One trial a row: evidence wanders until it leaves (0, boundary)."""
    drift, evidence = theta["drift"] + theta["easy_effect"] * easy, theta["boundary"] / 2
    time = theta["delay"] + STEP * torch.rand_like(evidence)
    while (undecided := (evidence > 0) & (evidence < theta["boundary"])).any():
        evidence = evidence + undecided * (drift * STEP + STEP**0.5 * torch.randn_like(evidence))
        time = time + undecided * STEP
    return {"correct": evidence > 0, "time": time}


torch.manual_seed(0)  # these data stand in for your own
subject, easy = torch.arange(SUBJECTS).repeat_interleave(TRIALS), torch.arange(SUBJECTS * TRIALS) % 2
truth = {"drift": Normal(0.8, 0.3).sample((SUBJECTS,)), "boundary": LogNormal(0.4, 0.13).sample((SUBJECTS,))}
trials = decide(
    {name: each[subject] for name, each in truth.items()} | {"easy_effect": 0.6, "delay": 0.3}, easy
)
data = pd.DataFrame({"subject": [f"S{number + 1}" for number in subject], "easy": easy, **trials})

posterior = torchvbsl.fit(
    decide,
    prior,
    data[["correct", "time"]],
    groups=data["subject"],
    conditions=data["easy"],
    trials=True,
    named=True,
    max_simulations=300_000,
    chunk_size=16_384,
    seed=0,
)
print(posterior, posterior.summary().loc[posterior.upper_names], sep="\n")
posterior.plot_groups().savefig("drift_diffusion.png")
