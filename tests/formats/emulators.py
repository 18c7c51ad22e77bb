"""The problems behind `emulators_N`: runs that were stopped under each emulator, at checkpoint version N.

`python -m tests.formats.emulators FOLDER` writes them. A released folder is never written again.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch.distributions import Normal

from tests import small_problems
from torchvbsl import Auto

PRIOR = {"x": Normal(0.0, 1.0)}


class Case(NamedTuple):
    noise: Callable
    """From `[B, 1]` parameters to the distribution of the data, which is the simulator and the truth."""
    observed: torch.Tensor
    budget: int
    settings: dict

    def fit(self, folder, budget):
        return small_problems.fit(
            lambda theta: self.noise(theta).sample(),
            PRIOR,
            self.observed,
            run_dir=folder,
            resume=True,
            max_simulations=budget,
            **self.settings,
        )

    def exact(self):
        variance = float(self.noise(torch.zeros(1, 1)).variance[0, 0])
        precision = 1 + len(self.observed) / variance
        return self.observed.double().sum() / variance / precision, precision**-0.5


def readings(count, sd):
    return lambda theta: Normal(theta.expand(-1, count), sd)


def waves(count, sd):
    return 0.5 + sd * 2**0.5 * torch.arange(count).square().sin()


CASES = {
    "ranks": Case(readings(2, 1e-5), waves(2, 1e-5), 40, {}),
    "polynomial": Case(readings(2, 0.5), waves(2, 0.5), 300, {}),
    "neural": Case(readings(2, 0.5), waves(2, 0.5), 500, {"method": Auto(emulator="neural")}),
    "learned": Case(readings(2, 0.5), waves(2, 0.5), 500, {"method": Auto(learn_summaries=True)}),
    "long": Case(readings(610, 6.0), waves(610, 6.0), 130, {}),
    "trials": Case(readings(1, 1.0), waves(12, 1.0), 1200, {"trials": True}),
}


def main(folder):
    expected = {}
    for name, case in CASES.items():
        (folder / name).mkdir(parents=True)
        with tempfile.TemporaryDirectory() as scratch:
            posterior = case.fit(scratch, case.budget)
            for file in Path(scratch).glob("*.pt"):
                shutil.copy(file, folder / name)
        checkpoint = torch.load(folder / name / "checkpoint.pt")
        expected[name] = {
            "selected": checkpoint["states"]["auto.state"]["selected"],
            "rows": checkpoint["growing"]["auto.store"][-1],
            "num_simulations": posterior.num_simulations,
            "statistics": posterior.statistics(),
            "log_evidence": posterior.log_evidence,
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
