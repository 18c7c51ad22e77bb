"""The runs that torchvbsl, PyVBMC and pyABC need for an accurate posterior of a model with stated noise.

python benchmarks/dear_peers.py growth drug epidemic        # where pyvbmc and pyabc are installed too

Each tool runs until it stops by itself, which gives its CPU time. Its runs are the fewest from which every
later result was accurate: along a ladder of budgets, PyVBMC's iterations, or pyABC's generations.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyabc
import torch
from dear import budget_of, fitted, is_accurate
from dear_models import MODELS, Dear
from pyvbmc import VBMC
from torch import Tensor
from verdict import deserved_grade

from torchvbsl.priors.prior import Prior

LADDER = (0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1.0)
POPULATION, MOST_ABC_RUNS = 300, 100_000
Path = list[tuple[int, bool]]
"""The runs so far, and whether the posterior was then accurate."""


class Target:
    """The model in the prior's unconstrained coordinates, which have a spread of about one."""

    def __init__(self, model: Dear) -> None:
        self.prior, self._likelihood = Prior(model.prior), model.log_likelihood()
        self._exact = _centres_and_widths(model.exact_draws())

    def log_prior(self, point: Any) -> float:
        return float(self.prior.log_prob(torch.tensor(point).double().view(1, -1)))

    def log_likelihood(self, point: Any) -> float:
        theta = self.prior.map.to_parameters(torch.tensor(point).double().view(1, -1))
        return max(float(self._likelihood(theta)), -1e12)

    def is_matched_by(self, points: np.ndarray) -> bool:
        centre, width = _centres_and_widths(self.prior.map.to_parameters(torch.tensor(points)))
        grade = deserved_grade((centre - self._exact[0]) / self._exact[1], (width / self._exact[1]).log())
        return is_accurate({"deserved": grade})


def _centres_and_widths(draws: Tensor) -> tuple[Tensor, Tensor]:
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), dim=0)
    return middle, (high - low) / 2


def with_torchvbsl(name: str, model: Dear, seed: int) -> tuple[Path, float]:
    fits = [fitted(model, round(share * budget_of(name, model)), seed) for share in LADDER]
    return [(fit["simulations"], is_accurate(fit)) for fit in fits], fits[-1]["seconds"]


def with_pyvbmc(name: str, model: Dear, seed: int) -> tuple[Path, float]:
    target, started = Target(model), time.process_time()
    ones = np.ones((1, target.prior.dim))
    np.random.seed(seed)
    bounds = 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones
    search = VBMC(lambda x: target.log_prior(x) + target.log_likelihood(x), *bounds, {"display": "off"})
    final, _ = search.optimize()
    seconds, history = time.process_time() - started, search.iteration_history
    steps = zip([*history["func_count"], history["func_count"][-1]], [*history["vp"], final], strict=True)
    return [(int(runs), target.is_matched_by(q.sample(8000)[0])) for runs, q in steps], seconds


def with_pyabc(name: str, model: Dear, seed: int) -> tuple[Path, float]:
    """Its stochastic acceptor is exact for a known noise model (Schälte and Hasenauer, 2020)."""
    target, started = Target(model), time.process_time()
    names = [f"u{index:02}" for index in range(target.prior.dim)]
    np.random.seed(seed)

    def from_prior() -> Iterator[list[float]]:
        while True:
            yield from target.prior.sample(1000, np.random.randint(2**31)).tolist()

    class ThePrior(pyabc.DistributionBase):
        draws = from_prior()

        def rvs(self) -> pyabc.Parameter:
            return pyabc.Parameter(dict(zip(names, next(self.draws), strict=True)))

        def pdf(self, x: Any) -> float:
            return np.exp(target.log_prior([x[name] for name in names]))

    sampler = pyabc.ABCSMC(
        lambda x: {"height": target.log_likelihood([x[name] for name in names])},
        ThePrior(),
        pyabc.distance.FunctionKernel(lambda x, x_0, t, par: x["height"], pyabc.distance.SCALE_LOG),
        POPULATION,
        eps=pyabc.Temperature(),
        acceptor=pyabc.StochasticAcceptor(),
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/abc.db", {"height": 0.0})
        history = sampler.run(max_total_nr_simulations=MOST_ABC_RUNS)
        seconds, path = time.process_time() - started, []
        for generation, runs in enumerate(history.get_all_populations()["samples"].cumsum()[1:]):
            table, weights = history.get_distribution(t=generation)
            picks = np.random.choice(len(table), 8000, p=weights)
            path.append((int(runs), target.is_matched_by(table[names].to_numpy()[picks])))
    return path, seconds


def runs_needed(path: Path) -> str:
    later = [runs for index, (runs, _) in enumerate(path) if all(right for _, right in path[index:])]
    return f"{later[0]:,}" if later else f"over {path[-1][0]:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="+", choices=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    tools = {"torchvbsl": with_torchvbsl, "PyVBMC": with_pyvbmc, "pyABC": with_pyabc}
    print("| Model | Tool | Runs until accurate | Runs until it stops | CPU s |\n" + "|---" * 5 + "|")
    for name in options.names:
        for tool, measure in tools.items():
            path, seconds = measure(name, MODELS[name](), options.seed)
            print(
                f"| `{name}` | {tool} | {runs_needed(path)} | {path[-1][0]:,} | {seconds:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
