"""An ODE with known measurement noise, from 150 runs of the solver.

A dose passes from the gut to the blood, where an enzyme that can saturate removes it.

python examples/drug_kinetics.py
"""

import math

import pandas as pd
from scipy.integrate import solve_ivp
from torch.distributions import HalfNormal, LogNormal

import torchvbsl

hours = pd.Index([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24], name="hour")
observed = pd.Series([2.3, 4.6, 6.1, 8.5, 7.7, math.nan, 6.4, 4.6, 2.9, 1.3, 0.24], hours)  # made up, in mg/L
prior = {
    "absorption": LogNormal(0.0, 0.5),
    "volume": LogNormal(math.log(30), 0.5),
    "most_removed": LogNormal(math.log(30), 0.7),
    "half_saturation": 4.0,
    "sigma": HalfNormal(0.3),  # only the noise gets this one
}


def concentration(theta, rng):
    def slopes(_, amounts):
        absorbed, level = theta["absorption"] * amounts[0], amounts[1] / theta["volume"]
        return -absorbed, absorbed - theta["most_removed"] * level / (theta["half_saturation"] + level)

    solution = solve_ivp(slopes, (0, 24), [300.0, 0.0], "LSODA", hours, rtol=1e-8, atol=1e-14)
    return pd.Series(solution.y[1] / theta["volume"], hours) if solution.success else None


def noise(clean, sigma):
    return LogNormal(clean.log(), sigma[:, None])


simulator = torchvbsl.per_draw(concentration)
posterior = torchvbsl.fit(simulator, prior, observed, noise=noise, named=True, max_simulations=150, seed=0)
print(posterior, posterior.summary(), sep="\n")
posterior.plot_predictive(simulator).savefig("drug_kinetics.png")
