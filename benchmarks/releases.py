"""CPU time and accuracy beside an earlier release, whose source is taken from git. Both fit in the same run.

python benchmarks/releases.py f44fbf0 --sbibm WHEEL sir two_moons slcp influenza
python benchmarks/releases.py 725c31c g_and_k_3 100        # a number is d, in a linear problem with p = 4
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PUBLIC_BUDGET = 10_000


def measure(name: str, wheel: Path | None, seeds: int) -> dict[str, float]:
    """Means over the seeds, with the library and the problems that `PYTHONPATH` leads to."""
    import problems

    warnings.simplefilter("ignore")
    problem = problems.linear(4, int(name)) if name.isdigit() else problems.load(name, 0, None, wheel)
    problem.fit(seed=0, max_simulations=100)  # imports and compiles
    problems.load("g_and_k_1").fit(seed=0)
    is_own = name.isdigit() or name.startswith("g_and_k")
    budget = None if is_own else problems.BUDGETS[name] if name in ("influenza", "ricker") else PUBLIC_BUDGET
    started = time.process_time()
    fits = [problem.fit(seed=seed, max_simulations=budget) for seed in range(seeds)]
    return {
        "seconds": (time.process_time() - started) / seeds,
        "simulations": sum(fit.num_simulations for fit in fits) / seeds,
        "error": sum(problem.score(fit.mean, fit.stddev).mean_error for fit in fits) / seeds,
    }


def in_checkout(folder: Path, name: str, options: argparse.Namespace) -> dict[str, float] | None:
    """The result of `measure` in a process of its own, or None if that takes longer than the limit."""
    command = [sys.executable, "-P", __file__, "-", name, "--seeds", str(options.seeds)]
    command += ["--sbibm", str(options.sbibm)] if options.sbibm else []
    environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{folder / 'benchmarks'}"}
    try:
        return json.loads(subprocess.check_output(command, env=environment, timeout=options.limit))
    except subprocess.TimeoutExpired:
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", help="or - to print this process's own figures for one problem")
    parser.add_argument("names", nargs="+")
    parser.add_argument("--sbibm", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--limit", type=float, default=600, help="in seconds, for each problem and release")
    options = parser.parse_intermixed_args()
    if options.commit == "-":
        print(json.dumps(measure(options.names[0], options.sbibm, options.seeds)))
        return
    print("| Problem | Simulations: now, then | Worst mean error (sd) | CPU s | Ratio |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in options.names:
            now, then = (in_checkout(folder, name, options) for folder in (ROOT, Path(earlier)))
            if now is None or then is None:
                print(f"| {name} | Over the limit. Now: {now}. Then: {then} |", flush=True)
                continue
            print(
                f"| {name} | {now['simulations']:,.0f}, {then['simulations']:,.0f} "
                f"| {now['error']:.2f}, {then['error']:.2f} | {now['seconds']:.1f}, {then['seconds']:.1f} "
                f"| {now['seconds'] / then['seconds']:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
