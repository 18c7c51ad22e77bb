"""How often a fit to an awkward model is wrong and yet says that it converged.

python benchmarks/awkward.py
python benchmarks/awkward.py funnel mirror_3 --verbose
"""

import argparse
import math
import time
from statistics import median

import problems
import torch
from awkward_models import MISSHAPEN, MODELS, MULTIMODAL, ORDINARY, Awkward
from torch import Tensor

from torchvbsl.models import Model

PARTICLES = 20_000
MOVES = 15


def exact_draws(model: Awkward) -> Tensor:
    """By sequential Monte Carlo on the exact likelihood, with differential-evolution moves."""

    def log_prior(theta: Tensor) -> Tensor:
        inside = torch.stack([p.support.check(x) for p, x in zip(model.priors, theta.T, strict=True)]).all(0)
        safe = theta.where(inside[:, None], torch.tensor(model.truth).double())
        values = sum(p.log_prob(x) for p, x in zip(model.priors, safe.T, strict=True))
        return values.where(inside, -math.inf)

    def log_likelihood(theta: Tensor) -> Tensor:
        return model.log_likelihood(theta).nan_to_num(-1e30, neginf=-1e30)

    torch.manual_seed(0)
    theta = torch.stack([prior.sample((PARTICLES,)) for prior in model.priors], 1).double()
    power = 0.0
    while power < 1:
        values, step = log_likelihood(theta), 1 - power
        while (step * values).softmax(0).square().sum() * PARTICLES > 3:
            step /= 1.5
        power += step
        theta = theta[torch.multinomial((step * values).softmax(0), PARTICLES, replacement=True)]
        height = log_prior(theta) + power * log_likelihood(theta)
        for move in range(MOVES * (4 if power >= 1 else 1)):
            difference = theta[torch.randperm(PARTICLES)] - theta[torch.randperm(PARTICLES)]
            proposed = theta + 0.4 ** (move % 3) * difference
            new = log_prior(proposed) + power * log_likelihood(proposed)
            taken = torch.rand(PARTICLES).log() < new - height
            theta, height = proposed.where(taken[:, None], theta), new.where(taken, height)
    return theta


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(MODELS)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=100_000, help="the most simulations for one fit")
    parser.add_argument("--set", nargs="*", default=[], metavar="PART=NAME", help="method or parts for fit")
    parser.add_argument("--verbose", action="store_true", help="print every fit")
    options = parser.parse_args()
    print(
        "| Model | Accurate | Converged | Wrong and silent | Simulations: median, most | CPU s |\n"
        + "|---" * 6
        + "|"
    )
    tallies = {}
    for name in options.names or MODELS:
        model, draws = MODELS[name], exact_draws(MODELS[name])
        problem = problems.Problem(
            Model(model.simulate, model.prior, model.observed), draws.mean(0), draws.std(0)
        )
        fits, accurate, started = [], [], time.process_time()
        for seed in range(options.seeds):
            parts = dict(pair.split("=") for pair in options.set)
            fit = problem.fit(seed=seed, max_simulations=options.budget, **parts)
            score = problem.score(fit.mean, fit.stddev)
            fits.append(fit)
            accurate.append(score.accurate)
            if options.verbose:
                print(
                    f"  seed {seed}: {fit.num_simulations} simulations, errors {score.mean_error:.2f} sd and "
                    f"{score.sd_error:.0%}, {fit.details.get('emulator')}, converged={fit.converged}",
                    *(sentence[:70] for sentence in fit.warnings),
                    flush=True,
                )
        silent = sum(fit.converged and not right for fit, right in zip(fits, accurate, strict=True))
        tallies[name] = sum(accurate), len(fits), silent
        simulations = [fit.num_simulations for fit in fits]
        print(
            f"| {name} | {sum(accurate)}/{len(fits)} | {sum(fit.converged for fit in fits)} | {silent} "
            f"| {median(simulations):,.0f}, {max(simulations):,} "
            f"| {(time.process_time() - started) / len(fits):.1f} |",
            flush=True,
        )
    for label, group in {"Ordinary": ORDINARY, "Misshapen": MISSHAPEN, "Several modes": MULTIMODAL}.items():
        if rows := [tallies[name] for name in group if name in tallies]:
            right, total, silent = map(sum, zip(*rows, strict=True))
            print(f"{label}: {right}/{total} accurate, {silent} wrong and converged")


if __name__ == "__main__":
    main()
