"""Paying for imports and compilation before a job's clock starts, so that a sweep's seconds compare."""

import tempfile
import warnings
from functools import cache
from typing import Any

import torch

from torchvbsl.api.fitting import fit
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.noise import simulator_names
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.variational.vbsl import VBSL


def warm_up(simulator: Any, prior: Any, noise: Any = None) -> None:
    """Runs a tiny fit once in each process, and calls a compiled simulator once so that it compiles."""
    _fit_once()
    if getattr(simulator, "compiled", False):
        known = Prior(prior)
        columns = [known.map.names.index(name) for name in simulator_names(known, noise)]
        with globals_preserved(known.device):
            simulator(known.map.to_user(known.scale_tril[:1] * 0)[:, columns])


@cache
def _fit_once() -> None:
    prior, method = torch.distributions.Normal(0.0, 1.0), VBSL(8, 8, iterations=1)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit(
            lambda theta: theta + torch.randn_like(theta),
            prior,
            [0.0],
            method=method,
            seed=0,
            run_dir=folder,
            progress=False,
        )
