"""Time, memory and accuracy at ten times the usual size. Each case runs in a process of its own."""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
import problems
import torch
from scipy.signal import lfilter
from torch.distributions import Normal, Uniform

import torchvbsl
from torchvbsl.models import Model


def many_rows(rows: int) -> problems.Problem:
    """The mean and log sd of raw normal data, which the simulator must produce in full."""
    data = 1 + 2 * torch.randn(rows, generator=torch.Generator().manual_seed(0))
    model = Model(
        lambda theta: torch.randn(len(theta), rows).mul_(theta[:, 1:]).add_(theta[:, :1]),
        {"mean": Normal(0.0, 5.0), "sd": Uniform(0.1, 10.0)},
        data,
        lambda x: torch.stack([x.mean(1), x.std(1).log()], 1),
    )
    sd = data.double().std()
    return problems.Problem(
        model, torch.stack([data.double().mean(), sd]), sd / (rows * torch.tensor([1, 2])).sqrt()
    )


def long_series(length: int) -> problems.Problem:
    """A first-order autoregression with no summary. Its posterior is normal about least squares."""

    def simulate(theta: torch.Tensor) -> np.ndarray:
        noise = torch.randn(len(theta), length, dtype=torch.float64).numpy()
        return np.stack(
            [lfilter([1], [1, -slope], row) for (slope,), row in zip(theta.tolist(), noise, strict=True)]
        )

    torch.manual_seed(0)
    data = torch.from_numpy(simulate(torch.tensor([[0.5]]))[0])
    precision = data[:-1].square().sum()
    model = Model(simulate, {"slope": Uniform(-0.9, 0.9)}, data)
    return problems.Problem(model, (data[1:] @ data[:-1] / precision)[None], precision.rsqrt()[None])


def whole_budget(simulations: int) -> dict:
    return {"method": torchvbsl.Auto(tolerance=1e-4), "max_simulations": simulations}


CASES = {
    "p = 5": lambda: (problems.linear(5, 100), {}),
    "p = 50": lambda: (problems.linear(50, 100), {}),
    "d = 100": lambda: (problems.linear(4, 100), {}),
    "d = 1,000": lambda: (problems.linear(4, 1000), {}),
    "three currencies, 25,000 simulations": lambda: (problems.load("g_and_k_3"), whole_budget(25_000)),
    "three currencies, 250,000 simulations": lambda: (problems.load("g_and_k_3"), whole_budget(250_000)),
    "d = 500, 25,000 simulations": lambda: (problems.linear(4, 500), whole_budget(25_000)),
    "d = 500, 100,000 simulations": lambda: (problems.linear(4, 500), whole_budget(100_000)),
    "a raw series of 5,000": lambda: (long_series(5000), {}),
    "100,000 rows of data": lambda: (many_rows(100_000), {}),
    "1,000,000 rows of data": lambda: (many_rows(1_000_000), {}),
    "three currencies, vbsl at S = N = 500": lambda: (
        problems.load("g_and_k_3"),
        {"method": torchvbsl.VBSL(500, 500, iterations=2)},
    ),
}


def measure(name: str) -> None:
    problems.load("g_and_k_1").fit(seed=0, max_simulations=100)  # imports and compiles
    problem, arguments = CASES[name]()
    started = time.process_time()
    fit = problem.fit(seed=0, **arguments)
    seconds, score = time.process_time() - started, problem.score(fit.mean, fit.stddev)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    errors = (
        "not run to the end" if fit.mc_error is None else f"{score.mean_error:.2f} sd, {score.sd_error:.0%}"
    )
    print(
        f"| {name} | {fit.num_simulations:,} | {seconds:.1f} | {gigabytes:.2f} | {errors} | {fit.converged} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=list(CASES))
    case = parser.parse_args().case
    if case:
        measure(case)
        return
    print(
        "| Case | Simulations | CPU s | Peak GB | Worst errors | Converged |\n" + "|---" * 6 + "|", flush=True
    )
    for name in CASES:
        subprocess.run([sys.executable, __file__, name], check=True)


if __name__ == "__main__":
    main()
