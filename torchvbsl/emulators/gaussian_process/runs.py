"""The rows that a Gaussian process rests on, from the farthest to the nearest."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.gaussian_process.kernel import Kernel
from torchvbsl.emulators.gaussian_process.outputs import OutputScale
from torchvbsl.emulators.gaussian_process.process import leave_one_out
from torchvbsl.emulators.rows import Rows

MOST_ROWS = 800
"""The most rows in a fit, whose cost is cubic in them. The nearest are kept."""
_SMOOTH = 0.1
"""If no θ was run twice, the share of their spread that errors must reach for outputs to count as random.

Deterministic is the safer guess, since all that such a process misses counts as its own error.
"""


class Runs(NamedTuple):
    """The rows of a process, with the scale of their outputs and the kernel from which its fit starts."""

    theta: Tensor
    scale: OutputScale
    values: Tensor
    """The `[n, m]` outputs on `scale`, less their `centre`."""
    centre: Tensor
    errors: Tensor
    """The `[near, m]` leave-one-out errors of the last rows, under the starting kernel."""
    kernel: Kernel
    is_deterministic: bool


def runs_of(rows: Rows) -> Runs:
    """Prepares the valid rows. Their outputs are noise-free under stated noise, and else the summaries."""
    dim, noise, theta = rows.region.dim, rows.noise, rows.theta[rows.valid]
    every = torch.arange(theta.shape[1] - dim, device=theta.device)
    coordinates, columns = (every[:dim], every) if noise is None else (noise.coordinates, noise.columns)
    outputs = (rows.summaries if rows.clean is None else rows.clean)[rows.valid]
    fewest = 2 * len(coordinates) + 16
    near = min(len(theta), MOST_ROWS, max(rows.near_count, fewest, len(theta) // 3))
    distances = Kernel(theta, rows.region, coordinates, columns).whiten(theta).norm(dim=1)
    order = distances.argsort(descending=True, stable=True)
    theta, outputs = theta[order], outputs[order]
    repeats = (theta[1:, dim + columns] == theta[:-1, dim + columns]).all(1)
    is_deterministic = noise is not None and _agree(outputs[1:][repeats], outputs[:-1][repeats])
    if is_deterministic:
        is_new = torch.cat([~repeats, repeats.new_ones(1)])
        theta, outputs = theta[is_new], outputs[is_new]
    theta, outputs, near = theta[-MOST_ROWS:], outputs[-MOST_ROWS:], min(near, len(theta))
    kernel = Kernel(theta[-near:], rows.region, coordinates, columns)
    kernel.start_from(rows.earlier)
    operator, variances = leave_one_out(kernel.factor(kernel.points(theta)), near)
    operator = operator * (variances.median() / variances).sqrt()[:, None]
    scale = OutputScale(outputs, operator)
    centre = scale(outputs[-near:]).mean(0)
    values = scale(outputs) - centre
    errors = operator @ values
    if noise is not None and not repeats.any():  # A table made elsewhere may repeat no θ.
        shares = errors.abs().median(0).values / values[-near:].abs().median(0).values
        is_deterministic = rows.near_count < fewest or bool(shares.nanmedian() < _SMOOTH)
    return Runs(theta, scale, values, centre, errors, kernel, is_deterministic)


def _agree(one: Tensor, other: Tensor) -> bool:
    """Whether some θ was run twice, and every such pair gave one result."""
    return len(one) > 0 and torch.allclose(one, other, 1e-6, 0.0)
