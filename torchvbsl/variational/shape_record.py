"""Judges whether a Gaussian suits the posterior, from a fit's own noisy values of the log joint density."""

import torch
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal

from torchvbsl.families import Family
from torchvbsl.priors.parameter_map import ParameterMap
from torchvbsl.storage.stateful import Stateful

_ROWS = 4096
_LARGEST_LOSS = 0.05
_ROWS_A_TERM = 4


class ShapeRecord(Stateful):
    """The latest draws and their log joint densities, which are too noisy for importance weights.

    The checks regress those values on polynomials in the draws instead, which averages the noise away.
    """

    saved = ("rows",)

    def __init__(self) -> None:
        self.rows: Tensor | None = None

    def add(self, unconstrained: Tensor, log_joint: Tensor, iterations: int) -> None:
        """Adds `[S, p]` draws and their `[S]` values, on the CPU. Keeps at most `iterations` batches."""
        rows = torch.cat([unconstrained, log_joint[:, None]], 1)[log_joint.isfinite()]
        rows = rows if self.rows is None else torch.cat([self.rows.cpu(), rows])
        self.rows = rows[-min(_ROWS, iterations * len(unconstrained)) :].clone()

    def missed_spread(self, family: Family) -> Tensor | None:
        """The `[p]` logs of the factors by which a diagonal or low-rank family understates each sd.

        The posterior's sds come from a quadratic fitted to the log joint density. Returns None for any other
        family, or if the draws are too few.
        """
        q = family()
        if self.rows is None or not isinstance(q, Independent | LowRankMultivariateNormal):
            return None
        rows, dim = self.rows.cpu(), family.dim
        if dim == 1 or len(rows) < _ROWS_A_TERM * (dim + 1) * (dim + 2) / 2:
            return None
        z, (i, j) = (rows[:, :-1] - q.mean.cpu()) / q.stddev.cpu(), torch.tril_indices(dim, dim, device="cpu")
        design = torch.cat([z[:, i] * z[:, j], z, z.new_ones(len(z), 1)], 1)
        halves = []
        for part in (slice(0, None, 2), slice(1, None, 2)):
            coefficients = torch.linalg.lstsq(design[part], rows[part, -1:]).solution[: len(i), 0]
            lower = z.new_zeros(dim, dim).index_put((i, j), -coefficients)
            curvatures, axes = torch.linalg.eigh(lower + lower.T)
            halves.append((axes.square() @ curvatures.clamp_min(1e-2).reciprocal()).log() / 2)
        # Only what both halves of the draws show is taken as more than noise.
        return torch.stack(halves).amin(0).clamp_min(0)

    def warning(self, family: Family, mapping: ParameterMap) -> str | None:
        """A warning if `family` is a full-covariance Gaussian and the posterior has another shape."""
        whitening, q = family.whitening(), family()
        if self.rows is None or whitening is None or whitening.diagonal or whitening.remainder is not None:
            return None
        rows = self.rows.to(q.mean.device)
        z = (rows[:, :-1] - q.mean) / q.stddev
        near = z.abs().amax(1) < 4.5
        unconstrained, z, dim = rows[near, :-1], z[near], z.shape[1]
        if len(z) < 50 * dim:
            return None
        values = rows[near, -1] - q.log_prob(unconstrained)
        # The fit has matched the first two powers, so the third and fourth are what a Gaussian misses.
        basis = torch.linalg.qr(torch.cat([z.new_ones(len(z), 1), z, z**2, z**3, z**4], 1)).Q
        coefficients = values @ basis
        noise = (values - basis @ coefficients).square() @ basis.square()
        # Half the variance that these powers add to the log weights is about the KL lost in each coordinate.
        beyond_noise = (coefficients.abs() - 2 * noise.sqrt()).clamp_min(0)[1 + 2 * dim :]
        lost = beyond_noise.square().view(2, dim).sum(0) / (2 * len(z))
        if not lost.max() > _LARGEST_LOSS:
            return None
        return (
            f"The fitted distribution has the wrong shape in {mapping.names[int(lost.argmax())]}, "
            'so its means and sds may be off. Try family="skewed".'
        )
