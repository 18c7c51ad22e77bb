"""Draws and data in ArviZ's format. ArviZ is an optional extra."""

from typing import Any

import numpy as np
from torch import Tensor

from torchvbsl.posterior.predictive import Field


def to_arviz(
    names: list[str],
    chains: Tensor,
    prior_draws: Tensor | None,
    data: dict[str, Field],
    attributes: dict[str, str | int],
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` from 1.0 on.

    `chains` is `[chains, n, p]`. `data` may hold a simulation for each of its draws, in order.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    if taken := {"chain", "draw"} & set(names):
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for itself. Rename that parameter.")

    def by_name(draws: Tensor) -> dict[str, Any]:
        return {name: draws[..., index].numpy().copy() for index, name in enumerate(names)}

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
    exported = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    exported.posterior.attrs.update(attributes)
    return exported
