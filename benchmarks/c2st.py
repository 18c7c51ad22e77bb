"""The public benchmark's score, C2ST: 0.5 if a classifier cannot tell the posterior from the reference.

pip download --no-deps sbibm
python benchmarks/c2st.py sbibm-1.1.0-py2.py3-none-any.whl             # every task, observations 1 to 3
python benchmarks/c2st.py sbibm-1.1.0-py2.py3-none-any.whl slcp --observations 1

Every fit is on the defaults, with the budget as `max_simulations`. Needs scikit-learn.
"""

import argparse
import time
from pathlib import Path
from statistics import mean

import numpy as np
import problems
import torch
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from torch import Tensor

from torchvbsl import checks
from torchvbsl.models.public import tasks as public_tasks

RECORDS = {
    100: (0.630, 0.645, 0.780, 0.912, 0.591, 0.910, 0.705, 0.760, 0.941, None),
    1_000: (0.540, 0.555, 0.634, 0.775, 0.525, 0.619, 0.572, 0.570, 0.831, 0.912),
    10_000: (0.507, 0.527, 0.553, 0.658, 0.513, 0.579, 0.515, 0.513, 0.646, 0.912),
}
"""The best published mean of any method, by task. None was published for the last task at 100."""


def c2st(reference: Tensor, draws: Tensor, folds: int = 5) -> float:
    """The accuracy of the benchmark's classifier, with its seeds, on that many of its five folds."""
    points = ((torch.cat([reference, draws]) - reference.mean(0)) / reference.std(0)).float().numpy()
    is_draw = np.arange(len(points)) >= len(reference)
    width = 10 * reference.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    torch.set_flush_denormal(True)  # dead units' weights decay into subnormals, which are very slow
    scores = cross_val_score(
        classifier, points, is_draw, cv=list(KFold(5, shuffle=True, random_state=1).split(points))[:folds]
    )
    torch.set_flush_denormal(False)
    return float(scores.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("tasks", nargs="*", help=f"among {', '.join(public_tasks.TASKS)}")
    parser.add_argument("--observations", type=int, nargs="+", default=[1, 2, 3], choices=[1, 2, 3])
    parser.add_argument("--budget", type=int, default=10_000, choices=list(RECORDS))
    parser.add_argument("--folds", type=int, default=5, help="fewer are quicker and noisier")
    parser.add_argument("--quick", action="store_true", help="by torchvbsl's own classifier, on 2,000 draws")
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(public_tasks.TASKS):
        parser.error(f"no task is called {', '.join(sorted(unknown))}")
    wheel, means = public_tasks.Wheel(options.wheel), []
    records = dict(zip(public_tasks.TASKS, RECORDS[options.budget], strict=True))
    print("| Task | Simulations, most | C2ST of each | Mean | Record | CPU s a fit |\n" + "|---" * 6 + "|")
    for task in options.tasks or [task for task, record in records.items() if record]:
        scores, simulations, seconds = [], [], []
        for number in options.observations:
            problem, started = problems.load(task, number - 1, sbibm=options.wheel), time.process_time()
            posterior = problem.fit(seed=number, max_simulations=options.budget)
            seconds.append(time.process_time() - started)
            simulations.append(posterior.num_simulations)
            reference = wheel.reference_draws(task, number)
            torch.manual_seed(number)
            draws = posterior.sample((len(reference),))
            if options.quick:
                scores.append(float(checks.c2st(reference[:2000].double(), draws[:2000].double())))
            else:
                scores.append(c2st(reference, draws, options.folds))
        means.append(mean(scores))
        print(
            f"| {task} | {max(simulations):,} | {', '.join(f'{s:.3f}' for s in scores)} "
            f"| {means[-1]:.3f} | {records[task]} | {mean(seconds):.0f} |",
            flush=True,
        )
    print(f"Mean: {mean(means):.3f}")


if __name__ == "__main__":
    main()
