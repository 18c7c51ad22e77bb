"""The command's keys: its groups, taken from the library's tables, and the rest of `fit`'s arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchvbsl import parts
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
    resume: bool = False
    progress: bool = True
