"""Accuracy against reference posteriors, from the prior, over seeds 0, 1, ...

python benchmarks/accuracy.py                      # each problem within its budget
python benchmarks/accuracy.py --budget 0           # no budget: each fit stops by itself
python benchmarks/accuracy.py --budget 0.1         # a tenth of each budget
python benchmarks/accuracy.py g_and_k_1 --budget 0 --set method=vbsl
"""

import argparse
import time
from statistics import median

import problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(problems.BUDGETS)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=float, default=1.0, help="times each problem's budget; 0 for none")
    parser.add_argument("--set", nargs="*", default=[], metavar="PART=NAME", help="method or parts for fit")
    parser.add_argument("--verbose", action="store_true", help="print every fit")
    problems.add_sources(parser)
    options = parser.parse_args()
    sources = options.data, options.sbibm
    print(
        "| Problem | Budget | Accurate | Converged | Wrong and silent | Simulations: median, most "
        "| Worst mean error (sd): median, most | Worst sd error: median, most | CPU s |\n" + "|---" * 9 + "|"
    )
    for name in options.names or [name for name in problems.BUDGETS if problems.available(name, *sources)]:
        budget = round(options.budget * problems.BUDGETS[name]) if options.budget else None
        fits, scores, seconds = [], [], []
        for seed in range(options.seeds):
            problem = problems.load(name, seed, *sources)
            started = time.process_time()
            fit = problem.fit(seed=seed, max_simulations=budget, **dict(s.split("=") for s in options.set))
            seconds.append(time.process_time() - started)
            fits.append(fit)
            scores.append(problem.score(fit.mean, fit.stddev))
            if options.verbose:
                error = "unknown" if fit.mc_error is None else f"{fit.mc_error.max():.3f}"
                print(
                    f"  seed {seed}: {fit.num_simulations} simulations, {seconds[-1]:.1f} s, "
                    f"errors {scores[-1].mean_error:.2f} sd and {scores[-1].sd_error:.0%}, reported {error}, "
                    f"{fit.details.get('emulator')}, {fit.details.get('rejected_checks')} rejections",
                    *(sentence[:70] for sentence in fit.warnings),
                    flush=True,
                )
        silent = sum(fit.converged and not score.accurate for fit, score in zip(fits, scores, strict=True))
        simulations = [fit.num_simulations for fit in fits]
        means, sds, accurate = zip(*scores, strict=True)
        print(
            f"| {name} | {f'{budget:,}' if budget else 'none'} | {sum(accurate)}/{len(fits)} "
            f"| {sum(fit.converged for fit in fits)} | {silent} "
            f"| {median(simulations):,.0f}, {max(simulations):,} "
            f"| {median(means):.2f}, {max(means):.2f} | {median(sds):.0%}, {max(sds):.0%} "
            f"| {median(seconds):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
