"""What stored simulations save, and what the store costs.

python benchmarks/stored.py refit        a narrower prior and other summaries, beside fresh fits
python benchmarks/stored.py g_and_k      100 data sets through fit_many, beside separate fits; or influenza
python benchmarks/stored.py slow_rows    one row in 100 takes 100 times as long, on 32 workers
python benchmarks/stored.py kills        kill -9 at 20 random moments
python benchmarks/stored.py million      adding to, and fitting from, a million rows
python benchmarks/stored.py overhead     beside a simulator of 1 ms a row
"""

import argparse
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import torch
from torch.distributions import Normal, Uniform
from workers import OBSERVED, PRIOR, costing, fit, spin, timed

import torchvbsl
from torchvbsl.models import GAndK, Influenza


def series(theta):
    return theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 200)


def moments(x):
    return torch.stack([x.mean(1), x.std(1).log()], 1)


def quartiles(x):
    return x.quantile(torch.tensor([0.25, 0.5, 0.75]), dim=1).T


def refit(options):
    wide, data = {"mean": Normal(0.0, 5.0), "sd": Uniform(0.1, 10.0)}, 1 + 2 * torch.randn(200)
    cases = {
        "a narrower prior, around the posterior": (
            {"mean": Normal(1.0, 0.5), "sd": Uniform(1.0, 3.0)},
            moments,
        ),
        "a prior as narrow as the posterior": ({"mean": Normal(1.3, 0.15), "sd": Uniform(1.8, 2.2)}, moments),
        "other summaries": (wide, quartiles),
    }
    for label, (prior, summary) in cases.items():
        shares, converged = [], 0
        for seed in range(10):
            store, settings = torchvbsl.Simulations(), {"seed": seed, "progress": False}
            torchvbsl.fit(series, wide, data, summary=moments, simulations=store, **settings)
            fresh = torchvbsl.fit(series, prior, data, summary=summary, **settings)
            again = torchvbsl.fit(series, prior, data, summary=summary, simulations=store, **settings)
            shares.append(again.num_simulations / fresh.num_simulations)
            converged += again.converged
        print(
            f"{label}: median {median(shares):.0%} of a fresh fit, most {max(shares):.0%}; "
            f"{converged} converged"
        )


def many(model, first, options):
    """The data sets are simulated at draws from the posterior of the real one, widened by `spread`."""
    centre = first.mean
    truths = (centre + options.spread * (first.sample(options.data_sets) - centre)).maximum(
        centre - centre.abs() * 0.9
    )
    data_sets, settings = list(model.simulator(truths)), {"summary": model.summary, "progress": False}
    settings["max_simulations"], started = 15_000, time.process_time()
    shared = torchvbsl.fit_many(model.simulator, model.prior, data_sets, seed=0, **settings)
    middle, count = time.process_time(), options.separate
    alone = [torchvbsl.fit(model.simulator, model.prior, x, seed=1, **settings) for x in data_sets[-count:]]
    seconds = (middle - started) / len(shared), (time.process_time() - middle) / count
    for label, fits, cpu in zip(("fit_many", "separate"), (shared, alone), seconds, strict=True):
        scores = torch.stack(
            [(p.mean - t) / p.stddev for p, t in zip(fits[::-1], truths.flip(0), strict=False)]
        )
        print(
            f"{label}: {len(fits)} fits, {sum(p.converged for p in fits)} converged, each "
            f"{np.mean([p.num_simulations for p in fits]):,.0f} simulations and {cpu:.1f} s; "
            f"truth within 1.645 sd: {(scores.abs() < 1.645).double().mean():.0%}"
        )
    pairs = list(zip(shared[-count:], alone, strict=True))
    means = [float(((a.mean - b.mean) / b.stddev).abs().max()) for a, b in pairs]
    sds = [float((a.stddev / b.stddev - 1).abs().max()) for a, b in pairs]
    print(
        f"Between the two, median and most: {median(means):.2f}, {max(means):.2f} sd; "
        f"{median(sds):.0%}, {max(sds):.0%}"
    )


def g_and_k(options):
    model = GAndK().build()
    many(model, torchvbsl.fit(**vars(model), seed=0, progress=False), options)


def influenza(options):
    model = Influenza().build()
    many(model, torchvbsl.fit(**vars(model), seed=0, max_simulations=2000, progress=False), options)


def slow_rows(options):
    def simulate(theta, rng):
        time.sleep(3 if rng.random() < 0.01 else 0.03)
        return rng.normal(theta, 0.5)

    for label in ("default", "rounds=2", "rounds=3"):
        method = "auto" if label == "default" else torchvbsl.Auto(rounds=int(label[-1]))
        runs = [
            timed(torchvbsl.per_draw(simulate), method=method, workers=32, seed=seed) for seed in range(3)
        ]
        seconds, rows = np.mean([(s, p.num_simulations) for s, p in runs], 0)
        print(
            f"{label}: {seconds:.1f} s, {rows:,.0f} simulations, {rows * 0.0597 / 32 / seconds:.0%} busy, "
            f"{sum(p.converged for _, p in runs)} of 3 converged",
            flush=True,
        )


_VICTIM = """
import sys, time, torch, torchvbsl
log = open(sys.argv[1] + "/finished", "a", buffering=1)
def simulate(theta, rng):
    time.sleep(0.002)
    print(time.time(), file=log)
    return rng.normal(theta, 0.5)
prior = torch.distributions.Normal(torch.zeros(2), 1.0)
store = sys.argv[1] + "/store"
torchvbsl.fit(torchvbsl.per_draw(simulate), prior, [0.4, -0.3], method="vbsl", simulations=store)
"""


def kills(options):
    lost = []
    for _ in range(20):
        with tempfile.TemporaryDirectory() as folder:
            victim = subprocess.Popen([sys.executable, "-c", _VICTIM, folder], stderr=subprocess.DEVNULL)
            log = Path(folder, "finished")
            while not (log.exists() and log.stat().st_size):
                time.sleep(0.05)
            time.sleep(random.uniform(0, 4))
            os.kill(victim.pid, signal.SIGKILL)
            victim.wait()
            times, kept = np.loadtxt(log, ndmin=1), len(torchvbsl.Simulations(Path(folder, "store")).data)
            lost.append(times[-1] - times[min(kept, len(times) - 1)])
    print(f"All 20 stores opened. Finished calls lost: median {median(lost):.2f} s, most {max(lost):.2f} s")


def million(options):
    def one_more():
        started = time.perf_counter()
        for _ in range(50):
            store.add(theta[:1], series(theta[:1]))
        return (time.perf_counter() - started) / 50

    prior = {"mean": Normal(0.0, 5.0), "sd": Uniform(0.1, 10.0)}
    with tempfile.TemporaryDirectory() as folder:
        store = torchvbsl.Simulations(folder)
        for block in range(100):
            theta = torch.stack([factor.sample((10_000,)) for factor in prior.values()], 1)
            store.add(theta, series(theta))
            if block in (0, 99):
                print(f"Adding a row to {len(store):,}: {1000 * one_more():.1f} ms")
        seconds, posterior = timed(
            None, prior=prior, observed=1 + 2 * torch.randn(200), summary=moments, simulations=store
        )
        size = sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"A fit from {size:.2f} GB: {seconds:.1f} s, peak {peak:.2f} GB, "
        f"{posterior.num_reused:,} rows, {posterior}"
    )


def overhead(options):
    for method in ("auto", torchvbsl.VBSL(draws=32, simulations_per_draw=40, iterations=4)):
        seconds = {False: [], True: []}
        for stored in (False, True) * 4:
            with tempfile.TemporaryDirectory() as folder:
                started = time.process_time()
                fit(
                    costing(spin, 0.001),
                    PRIOR,
                    OBSERVED,
                    method=method,
                    simulations=folder if stored else None,
                )
                seconds[stored].append(time.process_time() - started)
        print(f"{method!s:.4}: the store adds {min(seconds[True]) / min(seconds[False]) - 1:.1%} of CPU time")


PARTS = {part.__name__: part for part in (refit, g_and_k, influenza, slow_rows, kills, million, overhead)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--separate", type=int, default=20, help="how many of them are also fitted alone")
    parser.add_argument("--spread", type=float, default=1.0, help="of their true values, in posterior sds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchvbsl.InferenceWarning)
    torch.manual_seed(0)
    random.seed(0)
    PARTS[arguments.part](arguments)
