"""Building the objects that `fit` takes from a job's resolved config."""

from dataclasses import replace
from typing import Any

import torch

from torchvbsl.cli.groups import NAME, groups
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.targets import TARGET, built


def build_parts(values: dict[str, Any]) -> dict[str, Any]:
    """The model's settings, and `fit`'s argument for each other group. None lets the method choose."""
    parts = {group: build_part(group, values.get(group, {NAME: None})) for group in groups()}
    if (emulator := parts.pop("emulator")) is not None:
        if not hasattr(parts["method"], "emulator"):
            raise ValueError("Only method=auto uses an emulator. Leave the emulator out, or the method.")
        parts["method"] = replace(parts["method"], emulator=emulator)
    for key in ("logger", "callbacks"):
        if values.get(key):
            parts["trainer"] = replace(parts["trainer"], **{key: _build_targets(key, values[key])})
    return parts


def build_part(group: str, values: Any) -> Any:
    """Builds the entry of the group's table, or the `_target_`, that `values` name. None if neither."""
    if values == {NAME: None}:
        return None
    table = groups()[group]
    if not isinstance(values, dict) or not (TARGET in values or values.get(NAME) in table):
        raise ValueError(f"The config of {group} must build on one of: {', '.join(table)}.")
    made = built({key: value for key, value in values.items() if key != NAME}, group)
    return made if TARGET in values else instantiate(table[values[NAME]], made, f"{group}.")


def usable_device(name: str | None) -> torch.device | None:
    try:
        return None if name is None else torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={name} cannot be used here: {str(error).splitlines()[0][:200]}") from error


def _build_targets(key: str, values: Any) -> list[Any]:
    """The objects under `key`: one target, or several under names of the user's choice."""
    made = built(values, key)
    parts = list(made.values()) if isinstance(made, dict) else [made]
    if any(isinstance(part, dict | str | int | float) for part in parts):
        raise ValueError(f"Nothing reads some keys under {key}. Each part there needs a {TARGET}.")
    return list(filter(None, parts))
