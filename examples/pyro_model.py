"""A Pyro model with 100 varying intercepts, fitted by natural gradients with no learning rate."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch.distributions import biject_to

from torchvbsl.families import LowRankGaussian
from torchvbsl.optim import AdaptiveNaturalGradient

NOISE_SD = 0.5


def model(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        level = pyro.sample("level", dist.Normal(mean, spread))
        pyro.sample("y", dist.Normal(level, NOISE_SD), obs=y)


torch.manual_seed(0)
pyro.enable_validation(False)  # its checks cannot be vectorised
y = 1 + 1.5 * torch.randn(100)

# The family lives on one unbounded vector, which holds every latent site in turn.
sites = dict(poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(y)).iter_stochastic_nodes())
maps = {name: biject_to(site["fn"].support) for name, site in sites.items()}
sizes = [site["value"].numel() for site in sites.values()]


def by_name(theta):
    return {
        name: part.view(sites[name]["value"].shape)
        for name, part in zip(sites, theta.split(sizes), strict=True)
    }


def log_joint(theta):
    unconstrained = by_name(theta)
    values = {name: maps[name](part) for name, part in unconstrained.items()}
    stretch = sum(maps[name].log_abs_det_jacobian(unconstrained[name], values[name]).sum() for name in sites)
    return poutine.trace(poutine.condition(model, values)).get_trace(y).log_prob_sum() + stretch


q = LowRankGaussian(sum(sizes), rank=2)
optimizer = AdaptiveNaturalGradient(q)
for _ in range(200):
    optimizer.zero_grad()
    distribution = q()
    loss = -(torch.vmap(log_joint)(distribution.rsample((8,))).mean() + distribution.entropy())
    loss.backward()
    optimizer.step()

draws = {name: maps[name](values) for name, values in torch.vmap(by_name)(q().sample((4000,))).items()}
print(f"spread {draws['spread'].mean():.2f} ± {draws['spread'].std():.2f}")
