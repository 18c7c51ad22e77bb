"""Converts the checkpoints of earlier releases to the present format."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_PARTS = ("likelihood", "gradient", "family", "optimizer")


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    version = content["version"]
    content = _from_version_1(content) if version == 1 else content
    return _from_version_2(content) if version <= 2 else content


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Converts version 2, which holds no weights and other candidates, so its emulator is trained anew."""
    identity = {name: value for name, value in content["identity"].items() if name != "the emulators"}
    if "auto.state" in content["states"]:
        content["states"]["auto.state"] |= {"modules": {}}
    return content | {"identity": identity}


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Converts version 1. Of a pooled fit's stages, only the simulations are kept, as stored rows."""
    identity, states = content["identity"], content["states"]
    if "run" in states:
        states["run"] |= {"timeouts": 0, "first_timeout": ""}
    if "experiment" in states:
        device = "cpu" if states["experiment"].pop("on_cpu") else None
        states["experiment"] |= {"makes_gaps": False, "data_device": device, "placement": "as_is"}
    pools = list(_pools(states))
    if not pools and identity.get("likelihood") != "pooled":
        return content
    kept = {name: states[name] for name in ("run", "experiment") if name in states}
    if pools:
        pilot = states["experiment"]["pilot"]
        rows = torch.cat([torch.cat(list(pool), 1) for pool in (pilot, *pools)])
        numbers, dim = _first_copies(rows), pilot[0].shape[1]
        rows = rows[numbers[numbers >= len(pilot[0])]]
        unused = rows.new_zeros(len(rows), dtype=torch.bool)
        kept["auto.reserve"] = {"unconstrained": rows[:, :dim], "summaries": rows[:, dim:], "used": unused}
    # The default parts have changed and stored rows suit any, so the parts leave the identity.
    facts = {name: value for name, value in identity.items() if name.partition(".")[0] not in _PARTS}
    return {"identity": facts, "states": kept}


def _pools(state: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each set of unconstrained θ and summaries that is nested in a version 1 state."""
    if isinstance(state, dict) and "surveyed" in state:
        if state["surveyed"] is not None:
            yield state["surveyed"][0], state["surveyed"][1]
        if state["free"] is not None:
            yield state["free"], state["summaries"]
    elif isinstance(state, dict | list):
        for part in state.values() if isinstance(state, dict) else state:
            yield from _pools(part)


def _first_copies(rows: Tensor) -> Tensor:
    """The index of each distinct row's first occurrence, in order. Stages shared rows, so some repeat."""
    distinct, kinds = rows.nan_to_num().unique(dim=0, return_inverse=True)
    numbers = torch.arange(len(rows), device=rows.device)
    return (
        numbers.new_full((len(distinct),), len(rows)).scatter_reduce(0, kinds, numbers, "amin").sort().values
    )
