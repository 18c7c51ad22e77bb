"""Writes the files that hold an emulator or groups: `python -m tests.formats.estimators FOLDER`.

A released folder is never written again. `test_formats.py` holds every later release to it.
"""

import json
import sys
from pathlib import Path

import torch
from torch.distributions import Normal

import torchvbsl
from tests import small_problems
from tests.formats.make import PRIOR

OTHER_PRIOR = {"a": Normal(0.0, 0.5), "b": Normal(0.0, 0.5)}
POOLED = {"mu": Normal(0.0, 1.0), "level": torchvbsl.per_group(lambda mu: Normal(mu, 1.0))}


def results(folder):
    """What each file gives, as the statistics of a posterior."""
    estimator, polynomial, noise, groups = (
        torchvbsl.load(folder / f"{name}.pt") for name in ("estimator", "polynomial", "noise", "groups")
    )
    return {
        "estimator": estimator.posterior(small_problems.OBSERVED).statistics(),
        "polynomial": polynomial.with_prior(OTHER_PRIOR).statistics(),
        "noise": noise.with_prior(OTHER_PRIOR).statistics(),
        "groups": groups.statistics(),
    }


def main(folder):
    folder.mkdir()
    settings = {"max_simulations": 1500, "seed": 0, "progress": False}
    torchvbsl.amortize(small_problems.noisy, PRIOR, small_problems.OBSERVED, **settings).save(
        folder / "estimator.pt"
    )
    small_problems.fit(prior=PRIOR).save(folder / "polynomial.pt")
    small_problems.fit(torch.clone, PRIOR, noise=small_problems.NOISE).save(folder / "noise.pt")
    small_problems.fit(prior=POOLED, groups=["x", "y"], max_simulations=600).save(folder / "groups.pt")
    (folder / "expected.json").write_text(json.dumps(results(folder), indent=1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
