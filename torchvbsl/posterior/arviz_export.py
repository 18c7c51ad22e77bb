"""Draws and data in ArviZ's format. ArviZ is an optional extra."""

from typing import Any

import numpy as np
from torch import Tensor

from torchvbsl.posterior.predictive import Field, GroupRecord


def to_arviz(
    names: list[str],
    chains: Tensor,
    prior_draws: Tensor | None,
    data: dict[str, Field],
    attributes: dict[str, str | int],
    record: GroupRecord | None = None,
) -> Any:
    """Returns an `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` from 1.0 on.

    `chains` is `[chains, n, p]`. `data` may hold a simulation for each of those draws, in order.
    With a `record` of groups, each `per_group` name is one variable with a labelled dimension `group`.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    if taken := {"chain", "draw"} & set(names):
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for itself. Rename that parameter.")

    effects = {} if record is None else record.effects
    upper = range(len(names)) if record is None else record.upper_columns(len(names))
    columns = {names[column]: column for column in upper} | effects
    labels: Any = record and {
        "coords": {"group": record.labels},
        "dims": {name: ["group"] for name in effects},
    }

    def by_name(draws: Tensor) -> dict[str, Any]:
        return {name: draws[..., own].numpy().copy() for name, own in columns.items()}

    groups: dict[str, Any] = {"posterior": by_name(chains)} | (
        {} if prior_draws is None else {"prior": by_name(prior_draws[None])}
    )
    for name, field in data.items():
        groups.setdefault("observed_data", {})[name or "data"] = observed = np.atleast_1d(field.observed)
        if any(one.size != observed.size for one in field.simulated):
            raise ValueError("ArviZ holds data sets of one shape alone. Leave the simulator out.")
        if field.simulated:
            made = np.reshape(field.simulated, (*chains.shape[:2], *observed.shape))
            groups.setdefault("posterior_predictive", {})[name or "data"] = made
    is_old = arviz.__version__.startswith("0.")
    exported = (
        arviz.from_dict(**groups, **labels or {}) if is_old else arviz.from_dict(groups, **labels or {})
    )
    exported.posterior.attrs.update(attributes)
    return exported
