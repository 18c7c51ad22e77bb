"""On one-currency g-and-k: each method's error against simulations, and what each part of `auto` adds."""

import argparse
from pathlib import Path
from statistics import median

import problems
from matplotlib.figure import Figure

import torchvbsl

SEEDS = range(5)
LADDERS = {
    "auto": [200, 500, 1_000, 3_000, 10_000],
    "vbsl": [3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000],
    "bsl_mcmc": [10_000, 30_000, 100_000, 300_000, 1_000_000],
    "abc": [1_000, 10_000, 100_000, 1_000_000],
}
STEPS = {
    "`method=vbsl`": {},
    "+ `gradient=least_squares`": {"gradient": "least_squares"},
    "+ `optimizer=trust_region family=natural`": {"optimizer": "trust_region", "family": "natural"},
    "+ `likelihood=pooled` (the polynomial emulator)": {"likelihood": "pooled"},
}


def ladder(problem: problems.Problem, name: str) -> list[tuple[float, float, float]]:
    """At each budget, the median simulations and worst errors of a mean and of an sd."""
    # A tolerance out of reach makes the variational methods use the whole budget. It would also make
    # `auto` try its networks, which these Gaussian summaries do not need.
    method = {"auto": torchvbsl.Auto(1e-4, "polynomial"), "vbsl": torchvbsl.VBSL(tolerance=1e-4)}.get(
        name, name
    )
    points = []
    for budget in LADDERS[name]:
        fits = [problem.fit(method=method, max_simulations=budget, seed=seed) for seed in SEEDS]
        means, sds, _ = zip(*(problem.score(fit.mean, fit.stddev) for fit in fits), strict=True)
        points.append((median(fit.num_simulations for fit in fits), median(means), median(sds)))
        print(name, *(f"{number:.3g}" for number in points[-1]), flush=True)
    return points


def figure(ladders: dict[str, list[tuple[float, float, float]]], path: Path) -> None:
    picture = Figure(figsize=(8.5, 3.3), layout="constrained")
    panels = picture.subplots(1, 2)
    for name, points in ladders.items():
        simulations, *errors = zip(*points, strict=True)
        for axes, values in zip(panels, errors, strict=True):
            axes.loglog(simulations, values, "o-", markersize=4, linewidth=2.5 if name == "auto" else 1.3)
    titles = "Worst error of a mean, in posterior sds", "Worst relative error of an sd"
    for axes, limit, title in zip(panels, (0.25, problems.SD_LIMIT), titles, strict=True):
        axes.set(xlabel="simulations", title=title, ylim=(0.007, 120))
        axes.axhspan(0.007, limit, color="0.92", zorder=0)
        axes.text(0.02, 0.03, "accurate", transform=axes.transAxes, color="0.35")
        axes.spines[["top", "right"]].set_visible(False)
    picture.legend(panels[0].lines, list(ladders), frameon=False, loc="outside right center")
    picture.savefig(path, dpi=110)


def parts(problem: problems.Problem) -> None:
    print("| Parts | Accurate | Simulations until it stops, median |\n|---|---|---|")
    chosen: dict[str, str] = {}
    for label, change in STEPS.items():
        chosen |= change
        fits = [problem.fit(method=torchvbsl.VBSL(tolerance=0.07), seed=seed, **chosen) for seed in SEEDS]
        accurate = sum(problem.score(fit.mean, fit.stddev).accurate for fit in fits)
        print(
            f"| {label} | {accurate}/{len(fits)} | {median(fit.num_simulations for fit in fits):,} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["figure", "parts"])
    parser.add_argument("--output", type=Path, default=Path("docs/figures/error_against_simulations.png"))
    options = parser.parse_args()
    problem = problems.load("g_and_k_1")
    if options.what == "figure":
        figure({name: ladder(problem, name) for name in LADDERS}, options.output)
    else:
        parts(problem)


if __name__ == "__main__":
    main()
