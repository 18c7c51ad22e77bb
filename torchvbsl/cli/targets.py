"""Parts that a config names by `_target_`, the import path of a class or function of the user's own."""

import inspect
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object

from torchvbsl.models.base import Data, Model, ModelSettings

TARGET = "_target_"
BLANK = "target"
"""The name of each group's empty choice, to which a `_target_` and its arguments are added."""
_FACTORIES = ("likelihood", "gradient", "family", "optimizer")
"""The groups whose targets get further arguments from the fit."""


def with_open_keys(overrides: Sequence[str], groups: Sequence[str]) -> list[str]:
    """The overrides, with `++` before the keys of a target or a model file, so that Hydra accepts them.

    No schema lists such keys, so they are checked when the part is built.
    """
    keys = [override.partition("=")[0].lstrip("+") for override in overrides]
    targeted = [group for group in groups if f"{group}.{TARGET}" in keys]
    has_own_file = any(re.match(r"model=(.*,)?custom(,|$)", override) for override in overrides)
    opened = tuple(f"{group}." for group in [*targeted, *["model"] * has_own_file, "logger", "callbacks"])
    blanks = [f"{group}={BLANK}" for group in targeted if group not in keys]
    return blanks + [
        f"++{o.lstrip('+')}" if k.startswith(opened) else o for k, o in zip(keys, overrides, strict=True)
    ]


def built(values: Any, place: str) -> Any:
    """`values`, with each mapping that has a `_target_` replaced by its object. `place` is their key."""
    if isinstance(values, list):
        return [built(value, place) for value in values]
    if not isinstance(values, Mapping):
        return values
    arguments = {key: built(value, f"{place}.{key}") for key, value in values.items()}
    if TARGET not in arguments:
        return arguments
    target, deferred = _imported(arguments.pop(TARGET), place), arguments.pop("_partial_", None)
    try:
        inspect.signature(target).bind_partial(**arguments)
    except TypeError as error:
        raise ValueError(f"{place}: {values[TARGET]} {error}.") from None
    if deferred is None:
        deferred = place in _FACTORIES and not is_dataclass(target)
    part = partial(target, **arguments) if deferred else target(**arguments)
    return _BuiltModel(part) if place == "model" and isinstance(part, Model) else part


def _imported(path: str, place: str) -> Any:
    if str(Path.cwd()) not in sys.path:  # It goes last, so that it hides no installed package.
        sys.path.append(str(Path.cwd()))
    try:
        return get_object(path)
    except ImportError as error:
        raise ValueError(f"{place}.{TARGET}={path} cannot be imported: {error.__cause__ or error}") from None


@dataclass
class _BuiltModel(ModelSettings):
    """Settings that wrap a `Model` which a target has already built."""

    model: Model

    def build(self, data: Data | None = None, device: torch.device | str = "cpu") -> Model:
        if data is not None:
            raise ValueError(
                "This model brings its own observation. To read data.path, make it a ModelSettings."
            )
        return self.model
