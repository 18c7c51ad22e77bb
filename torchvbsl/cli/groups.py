"""The command's keys: its groups, taken from the library's tables, and the rest of `fit`'s arguments."""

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

    start: Any = None  # a run's folder, a saved posterior, or {name: [mean, sd]}
    max_simulations: int | None = None
    max_time: float | None = None
    seed: int | None = None
    workers: int | str = 1  # processes, or the address of a Dask scheduler
    chunk_size: int | None = None
    device: str | None = None
    simulations: str | None = None  # a store's folder, or a table
    reference: str | None = None  # draws, a saved posterior or a run's folder
    timeout: float | None = None
    resume: bool = False
    progress: bool = True


@dataclass
class EstimatorSettings:
    """The keys for an estimator that is trained once."""

    amortize: bool = False  # train one, with the data as its example, and write estimator.pt
    estimator: str | None = None  # its file or folder, to get the data's posterior from


@dataclass
class RoundSettings:
    """The keys for rounds whose simulations are made elsewhere."""

    add: str | None = None  # tables to add to the store before the fit, as a pattern of file names
    propose: int | None = None  # how many rows to write to proposals.csv after it

    def __post_init__(self) -> None:
        check_count("propose", self.propose)
