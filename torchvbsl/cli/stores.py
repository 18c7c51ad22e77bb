"""Adding tables to a store of simulations, and proposing where to simulate next."""

import glob
import os
from pathlib import Path
from typing import Any

import torch

from torchvbsl.posterior import Posterior
from torchvbsl.posterior.report import write_table
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.noise import simulator_names
from torchvbsl.simulation.seeds import derive_seed, globals_preserved
from torchvbsl.simulation.stores.simulations import Simulations


def add_tables(pattern: str, folder: str | None, prior: Any, noise: Any) -> str:
    """Adds the rows that are new in the matching files, and says how many they were."""
    if folder is None:
        raise ValueError("add needs the store to add to. Set simulations=FOLDER.")
    pattern = os.path.expanduser(pattern)
    files = [pattern] if os.path.isfile(pattern) else sorted(glob.glob(pattern, recursive=True))
    store, names = Simulations(folder), simulator_names(Prior(prior), noise)
    # A job that has only just started has an empty file.
    count = sum(store.add_table(file, names) for file in files if os.path.getsize(file))
    return f"Added {count:,} new rows from {len(files)} files that match {pattern}."


def write_proposals(posterior: Posterior, count: int, folder: Path) -> None:
    """Writes `proposals.csv`. The seed depends on the number of stored rows used, so that rounds differ."""
    with globals_preserved(torch.device("cpu")):
        torch.default_generator.manual_seed(derive_seed(posterior.seed or 0, 1 + posterior.num_reused))
        write_table(folder / "proposals.csv", posterior.simulator_names, posterior.propose(count).tolist())
