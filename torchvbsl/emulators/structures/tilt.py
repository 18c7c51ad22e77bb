"""A last correction of one trial's likelihood, for the error that training leaves and many trials multiply.

Under the right density, the score of a row at its own θ has mean zero. So the rows' scores are regressed on
the whitened θ, as `a + B z`, and `aᵀz + zᵀB z / 2` is subtracted from the log-likelihood.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvbsl.emulators.rows import Rows, in_both_coordinates
from torchvbsl.emulators.tensors import TensorModule

_MOST_PAIRS, _ROWS_A_BLOCK = 2**22, 2**13
STEP, FINE_STEP = 0.1, 0.005
"""The finite-difference steps, in sds of the region. The fine one is for a likelihood that is sharp in it."""


class Tilt(TensorModule):
    """The quadratic above, fitted for each member of an ensemble."""

    def __init__(self, members: Callable[[Tensor, Tensor], Tensor], rows: Rows, step: float = STEP) -> None:
        """`members` maps `[n, d]` rows and `[n, B, q]` parameters to `[M, n, B]` log-likelihoods.

        The scores are central differences over `step`.
        """
        super().__init__()
        self._region, dim = rows.region, rows.region.dim
        numbers = (rows.near & rows.valid).nonzero()[-_MOST_PAIRS // (2 * dim) :, 0]
        axes = torch.linalg.inv(self._region.whiten(self._region.loc + torch.eye(dim).to(rows.observed)))
        slopes = []
        for block in numbers.split(_ROWS_A_BLOCK):
            rows.poll()
            points = rows.unconstrained[block, None] + step * torch.cat([axes, -axes])
            up, down = members(rows.summaries[block], in_both_coordinates(points, rows.natural)).chunk(2, 2)
            slopes.append(((up - down) / (2 * step)).nan_to_num(0.0, 0.0, 0.0).float())
        z, slope = self._region.whiten(rows.unconstrained[numbers]), torch.cat(slopes, 1).double()
        design = torch.cat([torch.ones_like(z[:, :1]), z], 1)
        inverse = torch.linalg.inv(design.T @ design)
        coefficients = inverse @ design.T @ slope
        # James and Stein's rule keeps the noise of few rows from adding an error.
        noise = (inverse.diagonal()[:, None] * slope.var(1, keepdim=True)).mean(0)
        self._coefficients = (
            coefficients * (1 - noise / coefficients.square().mean(0)).clamp_min(0).nan_to_num()
        )

    def forward(self, theta: Tensor) -> Tensor:
        """The term to add to each member's log-likelihood of one trial: `[G, B, q]` to `[M, G, B]`."""
        z = self._region.whiten(theta[..., : self._region.dim])
        z = z / (z.norm(dim=-1, keepdim=True) / self._region.radius).clamp_min(1)
        level, curvature = self._coefficients[:, None, :1], self._coefficients[:, None, 1:]
        return -((level + z @ curvature / 2) * z).sum(-1)
