"""The interface that every built-in model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch

from torchvbsl.data.observations.settings import Data


@dataclass(frozen=True)
class Model:
    """The arguments of `fit` that describe a problem, under the same names."""

    simulator: Callable[..., Any]
    prior: Any
    observed: Any
    summary: Callable[..., Any] | None = None
    summary_names: list[str] | None = None


@dataclass
class ModelSettings(ABC):
    """A model's settings. Its fields are the keys under `model` on the command line."""

    data_format: ClassVar[Literal["series", "grid", "arrays"]] = "series"
    """How data are read: a `series` table drops rows with gaps, a `grid` keeps NaN, and `arrays` is npz."""
    default_kind: ClassVar[Literal["prices", "values"]] = "values"
    bundled_data: ClassVar[Path | None] = None
    """The table to read when the user names none. Without one, `build` gets None and makes its own."""
    bundled_columns: ClassVar[tuple[str, ...] | None] = None

    @abstractmethod
    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        """Builds the problem for these observations. Raises `ValueError` if they do not suit the model."""


def uses_kernel(wanted: bool, device: torch.device | str) -> bool:
    """Whether to use a model's kernel: its simulator and summaries compiled by numba, for the CPU alone."""
    return wanted and torch.device(device).type == "cpu"
