"""Estimators that are trained once, and posteriors under another prior.

python benchmarks/amortized.py public --sbibm WHEEL two_moons sir    # beside NPE; needs sbi installed too
python benchmarks/amortized.py coverage --sbibm WHEEL sir            # on data sets from the prior
python benchmarks/amortized.py with_prior
"""

import argparse
import contextlib
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median
from typing import Any

import problems
import torch
from torch.distributions import Normal

import torchvbsl
from torchvbsl.checks import c2st
from torchvbsl.models.public import tasks
from torchvbsl.priors.prior import Prior

BUDGET, DRAWS = 10_000, 2000


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def trained(model: Any) -> torchvbsl.Estimator:
    settings = {"summary": model.summary, "max_simulations": BUDGET, "seed": 0, "progress": False}
    return torchvbsl.amortize(model.simulator, model.prior, model.observed, **settings, chunk_size=4096)


def ours(model: Any) -> Callable[[Any], torch.Tensor]:
    estimator = trained(model)
    return lambda observed: estimator.posterior(observed).sample(DRAWS)


def npe(model: Any) -> Callable[[Any], torch.Tensor]:
    """On its defaults. It learns θ in our unconstrained coordinates, so that no draw is rejected."""
    from sbi.inference import NPE

    prior, summary = Prior(model.prior), model.summary or (lambda data: data.flatten(1))
    torch.manual_seed(0)
    unconstrained = prior.sample(BUDGET, 0)
    data = summary(torch.as_tensor(model.simulator(prior.map.to_user(unconstrained))))
    with contextlib.chdir(tempfile.mkdtemp()), contextlib.redirect_stdout(sys.stderr):
        network = (
            NPE(show_progress_bars=False).append_simulations(unconstrained.float(), data.float()).train()
        )
    return lambda observed: prior.map.to_parameters(
        network.sample((DRAWS,), summary(observed[None]).float())[:, 0].detach().double()
    )


def public(options: argparse.Namespace) -> None:
    print("| Task | C2ST: ours, NPE | Training, CPU s | A posterior, CPU s |\n" + "|---" * 4 + "|")
    for name in options.names:
        models, rows = [problems.load(name, number, sbibm=options.sbibm).model for number in range(3)], []
        for train in (ours, npe):
            posterior, seconds = timed(train, models[0])
            draws, each = zip(*(timed(posterior, model.observed) for model in models), strict=True)
            exact = [
                tasks.Wheel(options.sbibm).reference_draws(name, n + 1)[:DRAWS].double() for n in range(3)
            ]
            score = fmean(float(c2st(one, other.double())) for one, other in zip(exact, draws, strict=True))
            rows.append([f"{score:.3f}", f"{seconds:.0f}", f"{median(each):.2f}"])
        print(f"| `{name}` | {' | '.join(map(', '.join, zip(*rows, strict=True)))} |", flush=True)


def coverage(options: argparse.Namespace) -> None:
    for name in options.names:
        model = problems.load(name, sbibm=options.sbibm).model
        prior, estimator = Prior(model.prior), trained(model)
        torch.manual_seed(1)
        truths = prior.map.to_user(prior.sample(options.data_sets, 1))
        held, grades = [], Counter[str]()
        for truth, observed in zip(truths, model.simulator(truths), strict=True):
            posterior = estimator.posterior(observed)
            held.append(((posterior.reference_draws < truth).double().mean(0) - 0.5).abs() < 0.45)
            grades[posterior.grade] += 1
        shares = ", ".join(f"{share:.1%}" for share in torch.stack(held).double().mean(0))
        print(f"{name}: 90% intervals held {shares}; grades {dict(grades)}", flush=True)


def with_prior(options: argparse.Namespace) -> None:
    """The new prior is as narrow as the first posterior, and one sd beside it."""
    for name in options.names or ["g_and_k_1", "g_and_k_3"]:
        problem = problems.load(name)
        model, first = problem.model, problem.fit(seed=0)
        prior = {n: Normal(m + s, s) for n, m, s in zip(first.names, first.mean, first.stddev, strict=True)}
        other, quick = timed(first.with_prior, prior)
        settings = {"summary": model.summary, "seed": 1, "progress": False}
        fresh, slow = timed(torchvbsl.fit, model.simulator, prior, model.observed, **settings)
        shift, ratio = (
            ((other.mean - fresh.mean) / fresh.stddev).abs(),
            (other.stddev / fresh.stddev - 1).abs(),
        )
        print(f"{name}: {other.grade}, within {shift.max():.2f} sd and {ratio.max():.0%} of a fresh fit")
        print(f"  {quick:.2f} CPU s against {slow:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["public", "coverage", "with_prior"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sbibm", type=Path)
    parser.add_argument("--data-sets", type=int, default=1000)
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    globals()[arguments.part](arguments)
