"""What workers gain. Exits with 1 if a target is missed.

python benchmarks/workers.py            every part, in about two minutes
python benchmarks/workers.py cpu        a simulator that computes for 10 ms: needs two idle cores
python benchmarks/workers.py waiting    a simulator that sleeps for 100 ms, on 32 processes
python benchmarks/workers.py batches    each method's batch sizes, and the workers that they keep busy
"""

import argparse
import math
import statistics
import sys
import time
import warnings
from unittest.mock import patch

import torch
from torch.distributions import Normal

import torchvbsl
from torchvbsl.models import GAndK
from torchvbsl.parts import METHODS
from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import Workers

PRIOR = Normal(torch.zeros(2), 1.0)
OBSERVED = [0.4, -0.3]
CPU_TARGET, WAITING_TARGET = 1.8, 25


def spin(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def fit(simulator, prior=PRIOR, observed=OBSERVED, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
        return torchvbsl.fit(simulator, prior, observed, **{"seed": 0, "progress": False} | settings)


def timed(simulator, **settings):
    """Wall time of a whole fit, with the pilot and the start of the workers."""
    start = time.perf_counter()
    posterior = fit(simulator, **settings)
    return time.perf_counter() - start, posterior


def costing(work, seconds):
    return torchvbsl.per_draw(lambda theta, rng: work(seconds) or rng.normal(theta, 0.5))


def verdict(label, figure, target, met):
    print(f"{label}: {figure:.2f} times (target {target}{'' if met else ', MISSED'})", flush=True)
    return met


def cpu(scale):
    method = torchvbsl.VBSL(draws=32, simulations_per_draw=20, iterations=math.ceil(7 * scale))
    (one, serial), (two, parallel) = (timed(costing(spin, 0.01), method=method, workers=n) for n in (1, 2))
    assert torch.equal(serial.mean, parallel.mean)
    print(f"{serial.num_simulations} simulations: {one:.1f} s on 1 worker, {two:.1f} s on 2")
    return verdict("10 ms of CPU, 2 workers against 1", one / two, CPU_TARGET, one / two >= CPU_TARGET)


def waiting(scale):
    """One worker would take a quarter of an hour, so its time a simulation comes from a short fit."""
    short, sample = timed(costing(time.sleep, 0.1), method="vbsl", max_simulations=30)
    method = torchvbsl.VBSL(draws=32, simulations_per_draw=40, iterations=math.ceil(6 * scale))
    many, posterior = timed(costing(time.sleep, 0.1), method=method, workers=32)
    # Never more than the sleep itself, so that the short fit's fixed costs cannot flatter the workers.
    one = min(0.1, short / sample.num_simulations) * posterior.num_simulations
    print(f"{posterior.num_simulations} simulations: at least {one:.0f} s on 1 worker, {many:.1f} s on 32")
    return verdict(
        "100 ms of waiting, 32 workers against 1", one / many, WAITING_TARGET, one / many >= WAITING_TARGET
    )


def batches(scale):
    """The gain of W workers if every row takes the same time and nothing else does."""
    model, run_chunks = GAndK().build(), Workers.completed
    counts = (4, 16, 64, 256)
    print("method: simulations, batches, median rows; gain of", counts, "workers with per_draw, then batched")
    for method in METHODS:
        sizes = []

        def recording(self, job, chunks, check, sizes=sizes):
            sizes.append(sum(len(chunk.seeds) for chunk in chunks))
            return run_chunks(self, job, chunks, check)

        with patch.object(Workers, "completed", recording):
            fit(model.simulator, model.prior, model.observed, method=method, max_simulations=500_000)
        gains = [
            [round(sum(sizes) / sum(_longest_share(rows, job, n) for rows in sizes)) for n in counts]
            for job in (Job(costing(spin, 0)), Job(abs))
        ]
        print(f"{method}: {sum(sizes)}, {len(sizes)}, {statistics.median(sizes):.0f};", *gains, flush=True)
    return True


def _longest_share(rows, job, workers):
    """The rows of the busiest worker, when each chunk goes to the first that is free."""
    loads = [0] * workers
    for chunk in split(torch.empty(rows, 0), 0, job, None):
        loads[loads.index(min(loads))] += len(chunk.seeds)
    return max(loads)


PARTS = {part.__name__: part for part in (cpu, waiting, batches)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="lengthens or shortens `cpu` and `waiting`")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in ("vbsl", "auto"):
        fit(costing(spin, 0), method=name, max_simulations=500)  # imports are no part of any figure
    results = [PARTS[name](arguments.scale) for name in ([arguments.part] if arguments.part else PARTS)]
    sys.exit(0 if all(results) else 1)
