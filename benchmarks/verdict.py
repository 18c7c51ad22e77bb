"""Whether grades, stated errors and `simulations_needed` hold, on generated problems with exact posteriors.

python benchmarks/verdict.py run 1000 1100 fits.jsonl     # problems 1000 to 1099; several may run at once
python benchmarks/verdict.py report fits.jsonl

Each problem is fitted until it converges, within a largest budget, and with two budgets that are uniform in
their logarithm between 100 and what that took. The second of these then goes on until it converges too.
The problems below 1000 are for development, and the manual reports on those from 1000 on.
"""

import argparse
import json
import math
import random
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from generated import generate, log_uniform
from torch import Tensor

import torchvbsl
from torchvbsl.run.grades import GRADES, PROMISES

SMALLEST_BUDGET, LARGEST_BUDGET = 100, 30_000
LARGEST_BUDGETS = dict.fromkeys(["sample", "series", "image"], 5_000)
"""These kinds take minutes of training beyond so many simulations."""
Record = dict[str, Any]


def deserved_grade(shifts: Tensor, log_ratios: Tensor) -> str:
    """The best grade whose promise holds for these errors of the centres and of the log spreads."""
    shift, ratio = float(shifts.abs().max()), float(log_ratios.abs().max().exp())
    return next(
        (name for name, most in PROMISES.items() if shift <= most.median and ratio <= most.width), "none"
    )


def judged(posterior: torchvbsl.Posterior, exact: Tensor) -> Record:
    """What the fit says of itself, beside its actual errors."""
    draws, levels = posterior.reference_draws, exact.new_tensor([0.16, 0.5, 0.84])
    (low, middle, high), (own_low, own_middle, own_high) = (x.quantile(levels, dim=0) for x in (exact, draws))
    shifts, log_ratios = 2 * (own_middle - middle) / (high - low), ((own_high - own_low) / (high - low)).log()
    stated = posterior.mc_error is not None and posterior.mc_error_sd is not None
    return {
        "grade": posterior.grade,
        "deserved": deserved_grade(shifts, log_ratios),
        "worst": [float(shifts.abs().max()), float(log_ratios.abs().max())],
        "emulator": "learned"
        if posterior.details.get("learned_summaries")
        else posterior.details.get("emulator"),
        "simulations": posterior.num_simulations,
        "converged": posterior.converged,
        "needed": posterior.simulations_needed,
        "actual": [
            ((draws.mean(0) - exact.mean(0)) / exact.std(0)).tolist(),
            (draws.std(0) / exact.std(0)).log().tolist(),
        ],
        "stated": [posterior.mc_error.tolist(), posterior.mc_error_sd.tolist()] if stated else None,
    }


def first_deserved(posterior: torchvbsl.Posterior, exact: Tensor) -> int | None:
    """The simulations of the first round whose means and sds were within the best grade's limits."""
    for row in posterior.history:
        mean, sd = (
            exact.new_tensor([row[f"{kind}/{name}"] for name in posterior.names]) for kind in ("mean", "sd")
        )
        if deserved_grade((mean - exact.mean(0)) / exact.std(0), (sd / exact.std(0)).log()) == "converged":
            return int(row["simulations"])
    return None


def fits_of(number: int) -> Iterator[Record]:
    problem, rng = generate(number), random.Random(number)
    exact, largest = problem.exact_draws(), LARGEST_BUDGETS.get(problem.kind, LARGEST_BUDGET)

    def fit(budget: int, seed: int, **more: Any) -> tuple[torchvbsl.Posterior, Record]:
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning):
            posterior = torchvbsl.fit(
                **problem.arguments, max_simulations=budget, seed=seed, progress=False, **more
            )
        facts = {
            "problem": number,
            "kind": problem.kind,
            "budget": budget,
            "seconds": time.process_time() - started,
        }
        return posterior, facts | judged(posterior, exact)

    whole, record = fit(largest, 0)
    yield record | {"first_deserved": first_deserved(whole, exact)}
    budgets = [round(log_uniform(rng, SMALLEST_BUDGET, whole.num_simulations)) for _ in range(2)]
    yield fit(budgets[0], 1)[1]
    with tempfile.TemporaryDirectory() as folder:
        cut_short, record = fit(budgets[1], 2, run_dir=folder)
        if (
            cut_short.simulations_needed
            and cut_short.num_simulations + cut_short.simulations_needed < largest
        ):
            resumed, last = fit(largest, 2, run_dir=folder, resume=True)
            record["took"] = resumed.num_simulations - cut_short.num_simulations
            yield last
    yield record


def share(flags: list[bool]) -> str:
    return f"{sum(flags)}/{len(flags)} ({fmean(flags):.0%})" if flags else "-"


def error_ratios(fits: list[Record]) -> str:
    """The root mean square of the actual errors over the stated ones, with each fit counting once."""
    squares = [(torch.tensor(fit["actual"]) / torch.tensor(fit["stated"])).square().mean(1) for fit in fits]
    return ", ".join(f"{value:.2f}" for value in torch.stack(squares).mean(0).sqrt()) if squares else "-"


def table_row(name: str, fits: list[Record]) -> str:
    def gap(fit: Record) -> int:
        return GRADES.index(fit["deserved"]) - GRADES.index(fit["grade"])

    kept = [share([gap(fit) >= 0 for fit in fits if fit["grade"] == grade]) for grade in PROMISES]
    graded = [fit for fit in fits if fit["grade"] != "none" and fit["stated"]]
    cells = [name, len(fits), *kept, share([gap(fit) <= 1 for fit in fits]), error_ratios(graded)]
    return f"| {' | '.join(map(str, cells))} |"


def report(fits: list[Record]) -> None:
    print(
        "| Emulator | Fits | `converged` kept | `good` kept | `rough` kept | At most a step low "
        "| Errors: means, sds |"
    )
    print("|---" * 7 + "|")
    for name in sorted({str(fit["emulator"]) for fit in fits}):
        print(table_row(f"`{name}`", [fit for fit in fits if str(fit["emulator"]) == name]))
    print(table_row("All", fits))
    print(
        f"Errors of all fits that state them, graded or not: {error_ratios([f for f in fits if f['stated']])}"
    )
    graded = [fit for fit in fits if fit["stated"] and fit["deserved"] != "none"]
    print(f"Errors of the fits that deserve any grade: {error_ratios(graded)}")
    foreseen = [fit["took"] / fit["needed"] for fit in fits if "took" in fit]
    print(f"simulations_needed within a factor of two: {share([0.5 <= ratio <= 2 for ratio in foreseen])}")
    whole = [fit for fit in fits if "first_deserved" in fit]
    waits = [
        fit["simulations"] / fit["first_deserved"] if fit["converged"] else math.inf
        for fit in whole
        if fit["first_deserved"]
    ]
    print(f"Converged within the largest budget: {share([fit['converged'] for fit in whole])}")
    print(f"Simulations to converge over those that first deserved it, in the median: {median(waits):.1f}")
    print(f"CPU: {sum(fit['seconds'] for fit in fits) / 60:.0f} minutes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="fit the problems from FIRST up to END, and add them to the file")
    for name in ("first", "end"):
        run.add_argument(name, type=int)
    for command in (run, commands.add_parser("report", help="print the file's figures")):
        command.add_argument("file", type=Path)
    options = parser.parse_args()
    if options.command == "report":
        report([json.loads(line) for line in options.file.read_text().splitlines()])
        return
    for number in range(options.first, options.end):
        lines = [json.dumps(record) + "\n" for record in fits_of(number)]
        with options.file.open("a") as file:
            file.write("".join(lines))


if __name__ == "__main__":
    main()
