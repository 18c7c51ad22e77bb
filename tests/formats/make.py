"""Writes the files of the present format versions: `python -m tests.formats.make FOLDER`.

A released folder is never written again. `test_formats.py` holds every later release to it.
"""

import copy
import json
import sys
import tempfile
from pathlib import Path

import torch
from torch.distributions import Normal, Uniform

import torchvbsl
from tests import small_problems
from torchvbsl import families, optim
from torchvbsl.parts import FAMILIES

PRIOR = {"a": Uniform(-3.0, 3.0), "b": Normal(0.0, 1.0)}
POINT = [0.3, -0.2]
RUNS = {
    "auto": ({"method": "auto"}, 400),
    "skewed": ({"family": "skewed"}, 400),
    "mixture": ({"family": FAMILIES["mixture"](components=2)}, 400),
    "vbsl": ({"method": torchvbsl.VBSL(draws=8, simulations_per_draw=10)}, 1000),
    "vbil": ({"method": torchvbsl.VBIL(draws=8), "likelihood": "ghurye_olkin"}, 4000),
    "bsl_mcmc": ({"method": torchvbsl.BSLMCMC(chains=4, population=24, simulations_per_draw=12)}, 8000),
    "abc": ({"method": torchvbsl.ABC(accepted=200)}, 3000),
}
OPTIMIZERS = {
    "natural": lambda q: optim.NaturalGradient(q, 0.1),
    "adaptive_natural": optim.AdaptiveNaturalGradient,
    "adaptive_rate": lambda q: optim.AdaptiveRate(q.parameters(), 0.1),
    "trust_region": lambda q: optim.TrustRegion(q, 0.05),
}


def fit(name, folder, budget):
    return small_problems.fit(
        prior=PRIOR, run_dir=folder, resume=True, max_simulations=budget, **RUNS[name][0]
    )


def train(q, optimizer, steps):
    """Towards N(1, I / 4), by the exact KL."""
    for _ in range(steps):
        optimizer.zero_grad()
        distribution = q()
        (
            2 * ((distribution.mean - 1).square() + distribution.variance).sum() - distribution.entropy()
        ).backward()
        optimizer.step()


def main(folder):
    folder.mkdir()
    expected = {}
    for name, (_, budget) in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch:
            posterior = fit(name, scratch, budget)
            for file in Path(scratch).glob("*.pt"):
                (folder / f"{name}.{file.name}").write_bytes(file.read_bytes())
        expected[name] = {
            "statistics": posterior.statistics(),
            "log_prob": None if name in ("bsl_mcmc", "abc") else float(posterior.log_prob(POINT)),
            "num_simulations": posterior.num_simulations,
            "warnings": posterior.warnings,
            "grade": posterior.grade,
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))
    store = torchvbsl.Simulations(folder / "simulations")
    small_problems.fit(prior=PRIOR, simulations=store)
    store.to_pandas().to_csv(folder / "simulations.csv", index=False)
    (folder / "simulations" / ".lock").unlink(missing_ok=True)
    states = {}
    for name, build in OPTIMIZERS.items():
        q = families.CholeskyGaussian(2, dtype=torch.float64)
        train(q, optimizer := build(q), 7)
        saved = {"q": q.state_dict(), "optimizer": optimizer.state_dict()}
        states[name] = copy.deepcopy(saved)
        train(q, optimizer, 1)
        states[name]["next"] = q.state_dict()
    torch.save(states, folder / "optimizers.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
