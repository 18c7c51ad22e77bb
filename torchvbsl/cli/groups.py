"""The command's keys: Hydra's config groups, and the other arguments of `fit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchvbsl import parts
from torchvbsl.arguments import check_count
from torchvbsl.cli.custom import Custom
from torchvbsl.models import MODELS

NAME = "_name_"
"""The key under which a group's config says which entry of its table it sets up."""


def groups() -> dict[str, Mapping[str, type]]:
    """Each config group's table, which maps the name of a choice to the class of its settings."""
    return {
        "model": {**MODELS, "custom": Custom},
        "method": parts.METHODS,
        "emulator": parts.EMULATORS,
        "likelihood": parts.LIKELIHOODS,
        "gradient": parts.GRADIENTS,
        "family": parts.FAMILIES,
        "optimizer": parts.OPTIMIZERS,
        "trainer": {"lightning": parts.TrainerSettings},
    }


@dataclass
class RunSettings:
    """The arguments of `fit` that belong to no group."""

    start: Any = None  # This is a run's folder, a saved posterior, or {name: [mean, sd]}.
    max_simulations: int | None = None
    max_time: float | None = None
    seed: int | None = None
    workers: int | str = 1  # This is a number of processes, or the address of a Dask scheduler.
    chunk_size: int | None = None
    device: str | None = None
    simulations: str | None = None  # This is a folder of stored simulations, or a table of them.
    reference: str | None = None  # This is a file of draws, a saved posterior or a run's folder.
    timeout: float | None = None
    resume: bool = False
    progress: bool = True


@dataclass
class EstimatorSettings:
    """The keys for an estimator that is trained once."""

    amortize: bool = False  # True trains one, with the data as its example, and writes estimator.pt.
    estimator: str | None = None  # The estimator in this file or folder gives the data's posterior.


@dataclass
class RoundSettings:
    """The keys for rounds whose simulations are made elsewhere."""

    add: str | None = None  # Tables whose file names match this pattern join the store before the fit.
    propose: int | None = None  # This many rows are written to proposals.csv after the fit.

    def __post_init__(self) -> None:
        check_count("propose", self.propose)
