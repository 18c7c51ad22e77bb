"""How often the default method's 90% intervals hold the truth, over data sets drawn from the prior."""

import argparse
import dataclasses
import warnings

import field_models
import torch
from torch.distributions import Beta, LogNormal, Normal

import torchvbsl
from torchvbsl.models import Influenza, Model

PRIOR = {"level": Normal(0.0, 3.0), "decay": Beta(4.0, 4.0), "noise": LogNormal(-1.0, 0.5)}
TIMES = torch.arange(5.0)


def simulate(theta: torch.Tensor) -> torch.Tensor:
    """A decaying curve with noise, and a noisy estimate of the noise's log. All are exactly Gaussian."""
    level, decay, noise = theta.T[:, :, None]
    curve = level + 5 * decay**TIMES + 0.3 * noise * torch.randn(len(theta), len(TIMES))
    return torch.cat([curve, noise.log() + 0.1 * torch.randn_like(noise)], 1)


MODELS = {
    "decay": lambda data: Model(simulate, PRIOR, data),
    "influenza": lambda data: dataclasses.replace(Influenza().build(), observed=data),
    "ricker": lambda data: field_models.ricker(True, data),
}
"""From one data set, or None, to its problem."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", choices=list(MODELS), default="decay")
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--budget", type=int, default=15_000, help="the most simulations for one fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    torch.manual_seed(0)
    build, covered, converged = MODELS[options.model], [], 0
    blank = build(None)
    truths = torch.stack([prior.sample((options.data_sets,)) for prior in blank.prior.values()], 1)
    for seed, (truth, data) in enumerate(zip(truths, blank.simulator(truths), strict=True)):
        fit = torchvbsl.fit(**vars(build(data)), seed=seed, max_simulations=options.budget, progress=False)
        covered.append(((fit.reference_draws < truth).double().mean(0) - 0.5).abs() < 0.45)
        converged += fit.converged
        if len(covered) % 10 == 0 or len(covered) == options.data_sets:
            shares = zip(fit.names, torch.stack(covered).double().mean(0), strict=True)
            listed = ", ".join(f"{name} {share:.0%}" for name, share in shares)
            print(f"{len(covered)} data sets, {converged} converged. Covered: {listed}", flush=True)


if __name__ == "__main__":
    main()
