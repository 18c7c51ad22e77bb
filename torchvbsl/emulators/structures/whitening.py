"""The linear part of a factor, which spares its network all that a regression on the context can do."""

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule

_MOST_PATTERNS = 128
_MOST_EXAMPLES = 20_000
_POOLED_EXAMPLES = 30
"""The weight, in examples, with which the moments of all patterns are added to each pattern's own."""


class Whitening(TensorModule):
    """Turns a factor's inputs and then its value, `[N, F + 1]`, into their standardised innovations.

    An innovation is the residual from a regression on the entries before. Positions that lack the same
    inputs, at an edge or beside a gap, form a pattern. Its map is fitted to all examples that have its
    inputs, so that a slope means the same in each. Only the value's centre and unit are fitted to the pattern
    alone.
    """

    def __init__(self, x: Tensor, positions: Tensor, weights: Tensor, available: Tensor) -> None:
        """`available` is `[P, F + 1]`, and `x` is 0 wherever it is false."""
        super().__init__()
        masks, kinds, sizes = available.unique(dim=0, return_inverse=True, return_counts=True)
        order = sizes.argsort(descending=True, stable=True)
        self._pattern, masks = (
            order.argsort().clamp_max(_MOST_PATTERNS)[kinds],
            masks[order[: _MOST_PATTERNS + 1]],
        )
        masks[_MOST_PATTERNS:] = True
        masks = torch.cat([torch.ones_like(masks[:, :1]), masks], 1).double()
        pairs, moments = masks[:, :, None] * masks[:, None], []
        for group in self._groups(positions, len(masks)):
            group = group[:: 1 + len(group) // _MOST_EXAMPLES]
            design = torch.cat([torch.ones_like(x[group, :1]), x[group]], 1).double()
            moments.append((design * (weights[group] / weights.mean())[:, None]).T @ design)
        own = torch.stack(moments)
        # Each pooled moment is from the examples that have both inputs, so together they may be indefinite.
        values, axes = torch.linalg.eigh(own.sum(0) / (own[:, :1, :1] * pairs).sum(0).clamp_min(1e-12))
        includes = (masks[:, None] <= masks).all(2).double()
        total = pairs * (
            torch.tensordot(includes, own, 1) + _POOLED_EXAMPLES * ((axes * values.abs()) @ axes.T)
        )
        total = total / total[:, :1, :1].clamp_min(1e-12)
        factors = torch.linalg.cholesky(
            total + torch.diag_embed(1 - masks + 1e-9 * (1 + total.diagonal(0, 1, 2)))
        )
        maps, counts = torch.linalg.inv(factors).mT[:, :, 1:], own[:, 0, 0] + _POOLED_EXAMPLES
        sums = (own @ maps[:, :, -1:])[:, :, 0]
        mean = sums[:, 0] / counts
        sd = (((sums * maps[:, :, -1]).sum(1) + _POOLED_EXAMPLES) / counts - mean.square()).sqrt()
        maps[:, 0, -1] -= mean
        maps[:, :, -1] /= sd[:, None]
        self._maps, self._sds = maps, factors[:, -1, -1] * sd
        self.usual_sd = self._sds[0].float()

    def forward(self, x: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The `[N, F + 1]` innovations, and the `[N]` sds by which the value's innovation was divided."""
        whitened = torch.empty_like(x)
        for group, matrix in zip(self._groups(positions, len(self._maps)), self._maps, strict=True):
            if len(group):
                whitened[group] = matrix[0].addmm(x[group].double(), matrix[1:]).float()
        return whitened, self._sds[self._pattern[positions]].float()

    def _groups(self, positions: Tensor, count: int) -> list[Tensor]:
        patterns = self._pattern[positions]
        return patterns.argsort(stable=True).split(patterns.bincount(minlength=count).tolist())
