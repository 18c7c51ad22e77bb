"""Coverage and widths for Covasim (Kerr and others, 2021), an agent-based epidemic, from 300 runs.

python benchmarks/agents.py 8                               # eight data sets from the prior; needs covasim
PYTHONPATH=RELEASE python benchmarks/agents.py 8 --inside   # with the noise inside the simulator
"""

import argparse
import time
import warnings
from functools import partial

import covasim
import numpy as np
import torch
from torch.distributions import Uniform

import torchvbsl

NOISE_SD, WEEKS, BUDGET = 0.1, 6, 300
RANGES = {
    "beta": (0.012, 0.03),
    "seeds": (10.0, 60.0),
    "lockdown": (0.2, 0.9),
    "asymptomatic": (0.3, 1.5),
    "symptoms": (0.5, 1.3),
    "severity": (1.0, 4.0),
}


def town(theta: np.ndarray, rng: np.random.Generator, noise_sd: float = 0.0) -> np.ndarray:
    """The logs of one plus each week's new infections, symptomatic cases and severe cases."""
    beta, seeds, lockdown, asymptomatic, symptoms, severity = theta
    simulation = covasim.Sim(
        pop_size=2000,
        n_days=7 * WEEKS,
        pop_infected=round(seeds),
        beta=beta,
        asymp_factor=asymptomatic,
        rel_symp_prob=symptoms,
        rel_severe_prob=severity,
        interventions=covasim.change_beta(18, lockdown),
        use_waning=False,
        rand_seed=int(rng.integers(2**31)),
        verbose=0,
    ).run()
    daily = np.stack(
        [simulation.results[f"new_{name}"][1:] for name in ("infections", "symptomatic", "severe")]
    )
    return rng.normal(np.log1p(daily.reshape(-1, 7).sum(1)), noise_sd)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data_sets", type=int)
    parser.add_argument("--inside", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    prior, (lowest, highest) = (
        {name: Uniform(*ends) for name, ends in RANGES.items()},
        np.array([*RANGES.values()]).T,
    )
    simulator = torchvbsl.per_draw(partial(town, noise_sd=NOISE_SD * options.inside))
    settings = {"max_simulations": BUDGET, "progress": False} | (
        {} if options.inside else {"noise": NOISE_SD}
    )
    held, widths = [], []
    for number in range(options.data_sets):
        rng, started = np.random.default_rng(number), time.process_time()
        truth = rng.uniform(lowest, highest)
        posterior = torchvbsl.fit(simulator, prior, town(truth, rng, NOISE_SD), seed=number, **settings)
        low, high = posterior.reference_draws.quantile(torch.tensor([0.05, 0.95]).double(), dim=0).numpy()
        held.append((low < truth) & (truth < high))
        widths.append((high - low) / (highest - lowest))
        seconds = time.process_time() - started
        print(
            f"{number}: {held[-1].sum()} of 6 held, widths {widths[-1].round(2)}, {seconds:.0f} s", flush=True
        )
    print(f"90% intervals held {np.mean(held):.0%}, and took {np.mean(widths):.3f} of the prior's range")


if __name__ == "__main__":
    main()
