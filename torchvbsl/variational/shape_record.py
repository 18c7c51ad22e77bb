"""Whether a Gaussian suits the posterior, judged from a fit's own noisy values of the log joint density."""

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.problem.parameter_map import ParameterMap
from torchvbsl.stateful import Stateful

_ROWS = 4096
_LARGEST_LOSS = 0.05


class ShapeRecord(Stateful):
    """Keeps the latest draws. Their noise would swamp importance weights, so it is regressed away."""

    saved = ("rows",)

    def __init__(self) -> None:
        self.rows: Tensor | None = None

    def add(self, unconstrained: Tensor, log_joint: Tensor, iterations: int) -> None:
        """Keeps at most the last `iterations` batches. Both are on the CPU."""
        rows = torch.cat([unconstrained, log_joint[:, None]], 1)[log_joint.isfinite()]
        rows = rows if self.rows is None else torch.cat([self.rows.cpu(), rows])
        self.rows = rows[-min(_ROWS, iterations * len(unconstrained)) :].clone()

    def warning(self, family: Family, mapping: ParameterMap) -> str | None:
        """A sentence if `family` is a Gaussian with correlations, and the posterior has another shape."""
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
        # Half the variance that they add to the log weights is about the KL lost in each coordinate.
        beyond_noise = (coefficients.abs() - 2 * noise.sqrt()).clamp_min(0)[1 + 2 * dim :]
        lost = beyond_noise.square().view(2, dim).sum(0) / (2 * len(z))
        if not lost.max() > _LARGEST_LOSS:
            return None
        return (
            f"The fitted distribution has the wrong shape in {mapping.names[int(lost.argmax())]}, "
            'so its means and sds may be off. Try family="skewed".'
        )
