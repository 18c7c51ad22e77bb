"""Accuracy and cost on the raw data of real models, from the prior, on defaults, over seeds 0, 1, ...

python benchmarks/raw.py --posteriordb posteriordb.json       # every problem within its budget
python benchmarks/raw.py field_32 two_normals --seeds 3
python benchmarks/raw.py ar1_30 --budget 0                    # no budget: each fit stops by itself

A width is half the distance from the 16% to the 84% quantile. To measure another release in the same run,
put its source first on PYTHONPATH.
"""

import argparse
import resource
import time
import warnings
from collections import Counter
from pathlib import Path
from statistics import median

import raw_models
from torch import Tensor

import torchvbsl

BUDGETS = dict.fromkeys([*raw_models.POSTERIORDB, *raw_models.EXACT], 10_000)
BUDGETS |= dict.fromkeys(
    ["garch", "hidden_markov", "arma", "two_normals", "ar1_500", "ar1_5000", "field_128"], 3_000
)
MEDIAN_LIMITS = {"field_32": 0.5, "field_128": 0.5}
WIDTH_LIMIT = 0.25


def errors(draws: Tensor, reference: Tensor) -> tuple[float, float]:
    """The worst error of a median in the reference's widths, and the worst relative error of a width."""
    low, middle, high = draws.quantile(draws.new_tensor(raw_models.LEVELS), dim=0)
    width = (reference[2] - reference[0]) / 2
    return float(((middle - reference[1]) / width).abs().max()), float(
        ((high - low) / 2 / width - 1).abs().max()
    )


def measure(name: str, options: argparse.Namespace) -> str:
    """One row of the table."""
    in_file = name in raw_models.POSTERIORDB
    raw = raw_models.from_posteriordb(name, options.posteriordb) if in_file else raw_models.EXACT[name]()
    budget = BUDGETS[name] if options.budget is None else options.budget or None
    reference, fits, scores, seconds = raw.quantiles(), [], [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning):
            fit = torchvbsl.fit(**vars(raw.model), max_simulations=budget, seed=seed, progress=False)
        seconds.append(time.process_time() - started)
        draws = fit.reference_draws
        scores.append(
            errors(raw_models.school_effects(draws) if name == "eight_schools" else draws, reference)
        )
        fits.append((fit.num_simulations, fit.converged, fit.details.get("emulator")))
        if options.verbose:
            stated = "unknown" if fit.mc_error is None else f"{fit.mc_error.max():.2f}"
            print(
                f"  {name} {seed}: {fits[-1]}, {seconds[-1]:.1f} s, errors {scores[-1][0]:.2f} and "
                f"{scores[-1][1]:.0%}, stated {stated}",
                *(sentence[:60] for sentence in fit.warnings),
                flush=True,
            )
    accurate = sum(shift <= MEDIAN_LIMITS.get(name, 0.35) and width <= WIDTH_LIMIT for shift, width in scores)
    (shifts, widths), (simulations, converged, emulators) = zip(*scores, strict=True), zip(*fits, strict=True)
    return (
        f"| `{name}` | {f'{budget:,}' if budget else 'none'} | {Counter(emulators).most_common(1)[0][0]} "
        f"| {accurate}/{len(fits)} | {sum(converged)} | {median(simulations):,.0f} "
        f"| {median(shifts):.2f}, {max(shifts):.2f} | {median(widths):.0%}, {max(widths):.0%} "
        f"| {median(seconds):.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(BUDGETS)}")
    parser.add_argument(
        "--posteriordb", type=Path, help="a JSON file of those posteriors' data and quantiles"
    )
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=int, help="in place of each problem's own; 0 for none")
    parser.add_argument("--verbose", action="store_true", help="print every fit")
    options = parser.parse_args()
    available = [name for name in BUDGETS if options.posteriordb or name in raw_models.EXACT]
    if missing := set(options.names) - set(available):
        parser.error(f"{', '.join(sorted(missing))}: no such problem, or it needs --posteriordb")
    warm_up = raw_models.EXACT["ar1_30"]().model  # so that no fit pays for the imports
    with warnings.catch_warnings(action="ignore"):
        torchvbsl.fit(**vars(warm_up), max_simulations=300, seed=0, progress=False)
    print(
        "| Problem | Budget | Emulator | Accurate | Converged | Simulations "
        "| Worst median's error: median, most | Worst width's error: median, most | CPU s |\n"
        + "|---" * 9
        + "|"
    )
    for name in options.names or available:
        print(measure(name, options), flush=True)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
