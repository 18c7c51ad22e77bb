"""The default method beside sbi's sequential NPE and NLE, on public tasks at 10,000 simulations.

python benchmarks/peers/sequential.py sbibm-1.1.0-py2.py3-none-any.whl

sbi runs the benchmark's ten rounds, in its own environment. It is stopped after the round in which it passes
`--limit` times our CPU time, and is scored as it stands then.
"""

import argparse
import sys
import time
from importlib import import_module
from pathlib import Path

import environment
import torch

BUDGET = 10_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--limit", type=float, default=float("inf"))
    options = parser.parse_args()
    sys.path.append(str(environment.HERE.parent))
    problems, c2st = import_module("problems"), import_module("c2st").c2st
    environment.install_peers()
    torch.set_num_threads(1)
    problems.load("clean").fit(seed=0)  # imports
    print("| Task | Method | Simulations | CPU s | Over ours | C2ST |\n" + "|---" * 6 + "|")
    for task in ("two_moons", "slcp"):
        problem, started = problems.load(task, 0, sbibm=options.wheel), time.process_time()
        fit = problem.fit(seed=0, max_simulations=BUDGET)
        ours = time.process_time() - started
        reference = problems.public_tasks.Wheel(options.wheel).reference_draws(task, 1)[:2000]
        found = {
            "auto": {"simulations": fit.num_simulations, "seconds": ours, "draws": fit.sample(2000).tolist()}
        }
        arguments = {"task": task, "observed": problem.model.observed.tolist(), "limit": options.limit * ours}
        for method in ("NPE", "NLE"):
            found[method] = environment.measure("sbi", "sequential", arguments | {"method": method})
        for method, row in found.items():
            score = c2st(reference, torch.tensor(row["draws"]).double())
            print(
                f"| {task} | {method} | {row['simulations']:,} | {row['seconds']:.0f} "
                f"| {row['seconds'] / ours:.1f} | {score:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
