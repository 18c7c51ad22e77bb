"""Hierarchies and funnels with hundreds of variables and few draws a step, beside Pyro.

python benchmarks/hierarchies.py safety    no optimizer may diverge: 4 to 64 draws, 20 seeds
python benchmarks/hierarchies.py race      seconds to within 2 nats of the best bound
python benchmarks/hierarchies.py scale     LowRankGaussian from p = 1,000 to 100,000
"""

import argparse
import math
import time
from functools import cache, partial
from itertools import product
from statistics import median

import torch
from optimizers import iterate, step_cost

from torchvbsl import families
from torchvbsl.optim import AdaptiveNaturalGradient, TrustRegion


def log_normal(x, mean, log_sd):
    return -0.5 * ((x - mean) * (-log_sd).exp()).square() - log_sd


def intercepts(dim):
    """Centred: five observations in each of `dim - 4` groups, with a common slope."""
    generator, zero = torch.Generator().manual_seed(0), torch.zeros(())
    x, noise = torch.randn(2, dim - 4, 5, generator=generator)
    y = 1 + 0.8 * torch.randn(dim - 4, 1, generator=generator) + 0.5 * x + 0.7 * noise

    def log_joint(theta):
        (mean, log_spread, slope, log_sd), levels = theta[:, :4].T[:, :, None], theta[:, 4:]
        fit = log_normal(y, levels[..., None] + slope[..., None] * x, log_sd[..., None]).sum((1, 2))
        return (
            fit + log_normal(levels, mean, log_spread).sum(1) + log_normal(theta[:, :4], 0, zero + 1).sum(1)
        )

    return log_joint


def funnel(dim):
    """Neal's: the first variable is the log variance of the others."""
    return lambda theta: log_normal(theta[:, 1:], 0, theta[:, :1] / 2).sum(1) - theta[:, 0].square() / 18


MODELS = {"intercepts": intercepts, "funnel": funnel}


@torch.no_grad()
def bound(distribution, log_joint):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theta = distribution.sample((1000,))
    return float((log_joint(theta) - distribution.log_prob(theta)).mean())


def safety(options):
    """A run diverges if its bound ends lower than it began, or is ever not finite."""
    kinds = {
        "Cholesky": families.CholeskyGaussian,
        "natural": families.NaturalGaussian,
        "low rank": families.LowRankGaussian,
    }
    kinds = {label: kind for label, kind in kinds.items() if options.family in (None, label)}
    cases = list(product(MODELS, (4, 16, 64), (100, 200, 500)))
    for (label, family), make in product(kinds.items(), (AdaptiveNaturalGradient, TrustRegion)):
        diverged, gaps = 0, []
        for seed in range(options.seeds):
            model, draws, dim = cases[7 * seed % len(cases)]
            torch.manual_seed(seed)
            log_joint, q = MODELS[model](dim), family(dim)
            optimizer, bounds = make(q), [bound(q(), log_joint)]
            for step in range(1, 151):
                iterate(q, optimizer, log_joint, draws)
                bounds += [bound(q(), log_joint)] if step % 50 == 0 else []
            diverged += not (all(map(math.isfinite, bounds)) and bounds[-1] > bounds[0])
            gaps.append(best_bound(model, dim) - bounds[-1])
        print(
            f"{label}, {make.__name__}: {diverged} diverged; after 150 steps, "
            f"short by a median of {median(gaps):.1f} and at most {max(gaps):.0f}",
            flush=True,
        )


@cache
def best_bound(model, dim):
    """Of rank 5, after a long run with many draws."""
    torch.manual_seed(0)
    log_joint, q = MODELS[model](dim), families.LowRankGaussian(dim)
    optimizer = AdaptiveNaturalGradient(q)
    for _ in range(1000):
        iterate(q, optimizer, log_joint, 64)
    return bound(q(), log_joint)


def ours(family, log_joint, dim, draws):
    q = family(dim)
    return partial(iterate, q, AdaptiveNaturalGradient(q), log_joint, draws), q


def with_pyro(lr, log_joint, dim, draws):
    import pyro
    from pyro.infer import SVI, Trace_ELBO, autoguide

    def model():
        flat = pyro.distributions.Normal(torch.zeros(dim), 1.0).to_event(1).mask(False)
        theta = pyro.sample("theta", flat)
        pyro.factor("joint", log_joint(theta.reshape(-1, dim)).reshape(theta.shape[:-1]))

    pyro.clear_param_store()
    pyro.enable_validation(False)
    guide = autoguide.AutoLowRankMultivariateNormal(model, init_loc_fn=autoguide.init_to_mean, rank=5)
    elbo = Trace_ELBO(num_particles=draws, vectorize_particles=True, max_plate_nesting=0)
    return SVI(model, guide, pyro.optim.Adam({"lr": lr}), elbo).step, guide.get_posterior


def seconds_to(goal, build, log_joint, dim, draws, seed, limit):
    torch.manual_seed(seed)
    (step, posterior), seconds = build(log_joint, dim, draws), 0.0
    while seconds < limit:
        started = time.process_time()
        for _ in range(20):
            step()
        seconds += time.process_time() - started
        if bound(posterior(), log_joint) > goal:
            return seconds
    return math.inf


def race(options):
    for model, (dim, draws) in product(MODELS, ((100, 4), (204, 8), (500, 64))):
        goal, log_joint = best_bound(model, dim) - 2, MODELS[model](dim)

        def timed(build, limit=6.0, arguments=(log_joint, dim, draws), goal=goal):
            return median(seconds_to(goal, build, *arguments, seed, limit) for seed in range(3))

        peer = math.inf
        for lr in (0.01, 0.03, 0.003):
            peer = min(peer, timed(partial(with_pyro, lr), min(peer, 6.0)))
        low_rank, diagonal = (
            timed(partial(ours, kind)) for kind in (families.LowRankGaussian, families.DiagonalGaussian)
        )
        print(f"| {model} | {dim} | {draws} | {low_rank:.2f} | {diagonal:.2f} | {peer:.2f} |", flush=True)


def scale(options):
    for dim in (1000, 10_000, 100_000):
        whole, step, memory = step_cost(families.LowRankGaussian, AdaptiveNaturalGradient, dim, draws=8)
        print(f"p = {dim:,}: {whole:.1f} ms an iteration, {step:.1f} in step(), {memory:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["safety", "race", "scale"])
    parser.add_argument(
        "--seeds", type=int, default=20, help="for safety: each takes another model, p and draws"
    )
    parser.add_argument("--family", choices=["Cholesky", "natural", "low rank"], help="for safety")
    options = parser.parse_args()
    torch.set_num_threads(1)
    globals()[options.part](options)
