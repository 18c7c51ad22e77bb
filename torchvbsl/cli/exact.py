"""Closed forms to set beside a job's result, for the one built-in model that has them."""

import math
from typing import Any

from torch import Tensor

from torchvbsl.models import NormalLocation


def exact_answers(model: Any, observed: Any, method: Any, details: dict[str, Any]) -> dict[str, Any]:
    """The closed-form results for the normal location model, or an empty dict for any other model.

    `densities` maps a legend's label to `{name: (mean, sd)}`, and `lower_bound` is the bound's optimum.
    """
    if not isinstance(model, NormalLocation):
        return {}
    posterior, bound = _normal_location(observed, 1.0)
    densities = {"exact posterior": posterior}
    if details.get("likelihood") == "abc_kernel":
        own_units = details["abc_tolerance_units"] != "standardised"
        tolerance = details["abc_tolerance"] if own_units else details["abc_kernel_sd"][0] ** 2
        widened, bound = _normal_location(observed, 1 + tolerance)
        if own_units:
            densities[f"exact ABC posterior, tolerance {tolerance:g}"] = widened
    if "lower_bound" not in details:
        return {"densities": densities}
    # The log of an unbiased likelihood estimate is too low, on average, by about half its variance.
    return {"densities": densities, "lower_bound": bound - (getattr(method, "target_variance", 0) or 0) / 2}


def _normal_location(observed: Tensor, variance: float) -> tuple[dict[str, tuple[float, float]], float]:
    """The posterior and the log evidence, for data of this variance under a standard normal prior."""
    precision = 1 + len(observed) / variance
    mean = float(observed.sum()) / variance / precision
    squares = float(observed.square().sum()) / variance - precision * mean**2
    evidence = -(len(observed) * math.log(2 * math.pi * variance) + math.log(precision) + squares) / 2
    return {"theta": (mean, precision**-0.5)}, evidence
