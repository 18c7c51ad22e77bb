"""Deterministic models with stated noise, against their exact posteriors.

python benchmarks/dear.py accuracy --seeds 10 lynx_hare     # with no names, every model
python benchmarks/dear.py outputs                           # CPU time for 40 and 1,000 outputs
"""

import argparse
import math
import time
import warnings
from statistics import median
from typing import Any

from dear_models import MODELS, Dear, drug
from verdict import Record, judged

import torchvbsl
from torchvbsl.run.grades import GRADES

PELTS_BUDGET = 200


def budget_of(name: str, model: Dear) -> int:
    return PELTS_BUDGET if name == "lynx_hare" else 25 * model.exact_draws().shape[1] + 50


def is_accurate(record: Record) -> bool:
    return record["deserved"] in ("good", "converged")


def fitted(model: Dear, budget: int, seed: int, **more: Any) -> Record:
    exact, started = model.exact_draws(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning):
        posterior = torchvbsl.fit(
            *model[:3], noise=model.noise, max_simulations=budget, seed=seed, progress=False, **more
        )
    return {"seconds": time.process_time() - started} | judged(posterior, exact)


def accuracy(names: list[str], seeds: int) -> None:
    print(
        "| Model | Parameters | Budget | Accurate | Converged | Grade kept | Runs: median "
        "| Worst median's error, most | Worst width's error, most | CPU s |\n" + "|---" * 10 + "|"
    )
    for name in names:
        model = MODELS[name]()
        budget = budget_of(name, model)
        fits = [fitted(model, budget, seed) for seed in range(seeds)]
        cells = [
            f"`{name}`",
            model.exact_draws().shape[1],
            budget,
            f"{sum(map(is_accurate, fits))}/{seeds}",
            sum(fit["converged"] for fit in fits),
            sum(GRADES.index(fit["deserved"]) >= GRADES.index(fit["grade"]) for fit in fits),
            round(median(fit["simulations"] for fit in fits)),
            f"{max(fit['worst'][0] for fit in fits):.2f}",
            f"{math.expm1(max(fit['worst'][1] for fit in fits)):.0%}",
            f"{median(fit['seconds'] for fit in fits):.1f}",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def outputs(seeds: int) -> None:
    """One large batch makes every fit spend its 200 runs."""
    fitted(drug(), 50, 0)
    seconds = {}
    for count in (40, 1000):
        fits = [
            fitted(drug(count), 200, seed, method=torchvbsl.Auto(batch_size=200)) for seed in range(seeds)
        ]
        seconds[count] = median(fit["seconds"] for fit in fits)
        runs, right = median(fit["simulations"] for fit in fits), sum(map(is_accurate, fits))
        print(f"{count} outputs: {seconds[count]:.1f} CPU s for {runs:.0f} runs, {right}/{seeds} accurate")
    print(f"Ratio: {seconds[1000] / seconds[40]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["accuracy", "outputs"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_intermixed_args()
    if options.part == "accuracy":
        accuracy(options.names or list(MODELS), options.seeds)
    else:
        outputs(options.seeds)


if __name__ == "__main__":
    main()
