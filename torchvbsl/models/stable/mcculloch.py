"""McCulloch's (1986) quantile estimator of the stable parameters."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchvbsl.devices import constant
from torchvbsl.models.stable.simulator import ALPHA_RANGE, quantile_statistics

EDGE = 0.025
"""How far inside its range, as a fraction of it, an estimate is kept, so that its logit is finite."""


def estimate(statistics: Tensor) -> Tensor:
    """Estimates `alpha, beta, gamma, delta` in the S0 form from `[B, 4]` `quantile_statistics`."""
    log_nu_alpha, nu_beta, log_iqr, median = statistics.unbind(1)
    alpha = _look_up("alpha", log_nu_alpha.exp(), nu_beta.abs())
    skew = _look_up("beta", log_nu_alpha.exp(), nu_beta.abs()).clamp(max=1.0)
    gamma = log_iqr.exp() / _look_up("nu_gamma", alpha, skew)
    delta = median + gamma * nu_beta.sign() * _look_up("nu_zeta", alpha, skew)
    return torch.stack([alpha, nu_beta.sign() * skew, gamma, delta], 1)


def unconstrained_estimate(statistics: Tensor) -> Tensor:
    """The estimate on the scale where the prior is standard normal."""
    alpha, beta, gamma, delta = estimate(statistics).unbind(1)
    low, high = ALPHA_RANGE
    logits = [((alpha - low) / (high - low)).logit(EDGE), ((beta + 1) / 2).logit(EDGE)]
    return torch.stack([*logits, gamma.log(), delta], 1)


def mcculloch_summaries(data: Tensor) -> Tensor:
    """McCulloch's `[B, 4]` estimates from `[B, n]` data, on the scale where the prior is standard normal."""
    return unconstrained_estimate(quantile_statistics(data))


@cache
def _published() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("mcculloch_tables.json").read_text(encoding="utf-8"))


def _look_up(name: str, row: Tensor, column: Tensor) -> Tensor:
    """Interpolates bilinearly in McCulloch's table `name`, taken as constant beyond its edges."""
    grids, table = _published()["grids"], _published()["tables"][name]
    i, down = _locate(grids[table["rows"]], row)
    j, across = _locate(grids[table["columns"]], column)
    values = constant(table["values"], row.device, row.dtype)
    left = values[i, j].lerp(values[i + 1, j], down)
    return left.lerp(values[i, j + 1].lerp(values[i + 1, j + 1], down), across)


def _locate(points: list[float], x: Tensor) -> tuple[Tensor, Tensor]:
    """The index of the grid's interval that holds `x`, and the fraction of the way along it."""
    grid = constant(points, x.device, x.dtype)
    index = (x[:, None] >= grid[1:-1]).sum(1)
    return index, ((x - grid[index]) / (grid[index + 1] - grid[index])).clamp(0.0, 1.0)
