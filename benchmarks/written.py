"""Trials, evidences, orderings and hierarchies, against exact answers.

python benchmarks/written.py diffusion    200 trials, from 100,000 simulated ones
python benchmarks/written.py subjects     20 such subjects through fit_many, beside the first alone
python benchmarks/written.py evidence     ten models
python benchmarks/written.py ordered      an ordered prior, beside the unordered one
python benchmarks/written.py hierarchy    20 subjects' effects, centred and not
"""

import argparse
import time
import warnings
from functools import partial
from statistics import median

import torch
import written_models as models
from torch.distributions import HalfNormal, Normal, Uniform

import torchvbsl

fit = partial(torchvbsl.fit, progress=False)


def judged(posterior, trials):
    log_likelihood = partial(models.diffusion_log_likelihood, trials=trials)
    mean, sd, evidence = models.by_importance(
        log_likelihood, models.DIFFUSION_PRIOR, posterior.reference_draws
    )
    stated = (
        "none"
        if posterior.log_evidence is None
        else f"{posterior.log_evidence - evidence:+.2f} ± {posterior.log_evidence_error:.2f}"
    )
    return (
        f"{posterior.num_simulations:,} trials, converged {posterior.converged}; errors "
        f"{((posterior.mean - mean) / sd).abs().max():.2f} sd and "
        f"{(posterior.stddev / sd - 1).abs().max():.0%}, "
        f"stated {posterior.mc_error.max():.2f}; evidence off by {stated}"
    )


def diffusion(options):
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        trials, started = (
            models.diffuse(torch.tensor([1.0, 1.5, 0.5, 0.3]).expand(200, 4)),
            time.process_time(),
        )
        posterior = fit(
            models.diffuse,
            models.DIFFUSION_PRIOR,
            trials,
            trials=True,
            seed=seed,
            max_simulations=100_000,
            chunk_size=4096,
        )
        print(f"{time.process_time() - started:.0f} s, {judged(posterior, trials)}", flush=True)


def subjects(options):
    truths = Normal(torch.tensor([1.0, 1.5, 0.5, 0.3]), torch.tensor([0.3, 0.2, 0.04, 0.04])).sample((20,))
    data_sets = [models.diffuse(truth.expand(200, 4)) for truth in truths]
    settings = {
        "trials": True,
        "seed": 0,
        "chunk_size": 4096,
        "progress": False,
        "method": torchvbsl.Auto(options.tolerance),
    }
    started = time.process_time()
    posteriors = torchvbsl.fit_many(models.diffuse, models.DIFFUSION_PRIOR, data_sets, **settings)
    total = sum(posterior.num_simulations for posterior in posteriors)
    print(
        f"{time.process_time() - started:.0f} s, "
        f"{total / posteriors[0].num_simulations:.1f} times the first's trials"
    )
    print(*map(judged, posteriors, data_sets), sep="\n")


def evidence(options):
    for name, (prior, model, observed) in models.EVIDENCES.items():
        exact = models.exact_evidence(name)
        fits = [
            fit(lambda t, model=model: model(t).sample(), prior, observed, seed=s)
            for s in range(options.seeds)
        ]
        errors = (
            f"{p.log_evidence - exact:+.2f} ± {p.log_evidence_error:.2f}"
            if p.log_evidence is not None
            else "none"
            for p in fits
        )
        print(
            f"| {name} | {exact:.2f} | {', '.join(errors)} "
            f"| {median(p.num_simulations for p in fits):,.0f} |",
            flush=True,
        )


def ordered(options):
    priors = {"unordered": Uniform(0.0, 1.0), "ordered": lambda a: Uniform(a, 1.0)}
    for name, second in priors.items():
        prior, simulator = {"a": Uniform(0.0, 1.0), "b": second}, lambda t: t + 0.15 * torch.randn_like(t)
        fits = [fit(simulator, prior, [0.55, 0.45], seed=seed) for seed in range(options.seeds)]
        print(
            f"{name}: {median(p.num_simulations for p in fits):,.0f} simulations, "
            f"{sum(p.converged for p in fits)} converged"
        )


def hierarchy(options):
    noise, observed = 0.3, 0.5 + 0.5 * torch.randn(20)
    grid = torch.cartesian_prod(torch.linspace(-1, 2, 300), torch.linspace(0.002, 1.5, 400))
    top = {"mu": Normal(0.0, 2.0), "tau": HalfNormal(1.0)}
    heights = Normal(grid[:, :1], (grid[:, 1:] ** 2 + noise**2).sqrt()).log_prob(observed).sum(1)
    weights = (heights + top["mu"].log_prob(grid[:, 0]) + top["tau"].log_prob(grid[:, 1])).softmax(0)
    mean = weights @ grid[:, 1]
    print(f"exact: tau {mean:.3f} ± {(weights @ (grid[:, 1] - mean) ** 2).sqrt():.3f}")
    forms = {
        "centred": (lambda mu, tau: Normal(mu[:, None].expand(-1, 20), tau[:, None]), lambda t: t["z"]),
        "non-centred": (
            Normal(torch.zeros(20), 1.0),
            lambda t: t["mu"][:, None] + t["tau"][:, None] * t["z"],
        ),
    }
    for name, (effects, level) in forms.items():
        for seed in range(options.seeds):
            started = time.process_time()
            p = fit(
                lambda t, level=level: Normal(level(t), noise).sample(),
                top | {"z": effects},
                observed,
                named=True,
                seed=seed,
                max_simulations=50_000,
            )
            print(
                f"{name}: tau {p.mean[1]:.3f} ± {p.stddev[1]:.3f}, {p.num_simulations:,} simulations, "
                f"converged {p.converged}, {p.details['emulator']}, {time.process_time() - started:.0f} s",
                *p.warnings,
                flush=True,
            )


PARTS = {part.__name__: part for part in (diffusion, subjects, evidence, ordered, hierarchy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerance", type=float, default=torchvbsl.Auto.tolerance, help="for subjects")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    torch.manual_seed(0)
    PARTS[arguments.part](arguments)
