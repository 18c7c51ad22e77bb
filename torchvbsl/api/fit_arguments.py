"""The arguments of `fit` that describe a problem and its method, as one typed record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

from torchvbsl.method import Method
from torchvbsl.variational.trainer import TrainerSettings


@dataclass(frozen=True)
class FitArguments:
    """A problem and its method. Each field is documented under the same name in `fit`."""

    simulator: Callable[..., Any] | None = None
    prior: Any = None
    observed: Any = None
    summary: Callable[..., Any] | None = None
    method: str | Method = "auto"
    likelihood: Any = None
    gradient: Any = None
    family: Any = None
    optimizer: Any = None
    start: Any = None
    max_simulations: int | None = None
    max_time: float | None = None
    seed: int | None = None
    workers: Any = 1
    chunk_size: int | None = None
    device: torch.device | str | None = None
    summary_names: Sequence[str] | None = None
    trainer: TrainerSettings | None = None
    notes: Sequence[str] = ()
    simulations: Any = None
    timeout: float | None = None
    named: bool = False
    trials: bool = False
    conditions: Any = None
    reference: Any = None
    noise: Any = None
    groups: Any = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "FitArguments":
        """Picks the fields out of keywords for `fit`, and ignores the rest, such as `run_dir`."""
        return cls(**{field.name: keywords[field.name] for field in fields(cls) if field.name in keywords})
