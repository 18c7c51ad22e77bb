"""A kernel density for each summary, as a map from the summary to a standard normal score.

A plain kernel density is too smooth for a skewed summary and too ragged in a heavy tail, and beyond the
simulations it falls at a rate set by the bandwidth and the last row. So each summary is first transformed
("bent") towards normality, the kernel density covers the middle, and Gaussian tails continue it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchvbsl.likelihoods.gaussian import LOG_2PI
from torchvbsl.likelihoods.ranks import Ordered

_STEP = 0.9
"""The bend is fitted to the quantiles at 0, ±1 and ±2 times this many sds."""
_KERNEL_REACH = 2.0
_BEND_REACH = 4.0


class Bend(NamedTuple):
    """Johnson's curve `s = origin + width · sinh(tail · y + lean)`, from a Gaussian `y` to a summary.

    It spans symmetric heavy tails and, in its limits, the log-normal and the Gaussian itself.
    """

    origin: Tensor
    width: Tensor
    tail: Tensor
    lean: Tensor

    def forward(self, values: Tensor) -> Tensor:
        """Maps summaries to the Gaussian `y`."""
        return (values - self.origin).div_(self.width).asinh_().sub_(self.lean).div_(self.tail)

    def inverse(self, y: float) -> Tensor:
        return self.origin + self.width * (self.tail * y + self.lean).sinh()

    def log_slope(self, y: Tensor) -> Tensor:
        return -(self.width * self.tail * (self.tail * y + self.lean).cosh()).log()


def marginal_scores(ordered: Ordered, observed: Tensor, floor: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """The observed normal scores `η`, and `log dη/ds`, both `[..., d]`. The density is `φ(η) dη/ds`.

    `floor`, `[..., d]`, is the least spread that a summary is given.
    """
    values, _, count = ordered
    valid = torch.arange(values.shape[-1], device=values.device) < count
    bend, spread = _fit_bend(ordered, torch.as_tensor(floor).to(values)[..., None])
    observed = observed.double()[..., None]
    within = observed.clamp(bend.inverse(-_BEND_REACH), bend.inverse(_BEND_REACH))
    y = bend.forward(within).clamp(-_BEND_REACH, _BEND_REACH)
    sample = bend.forward(values).clamp_(-_BEND_REACH, _BEND_REACH).where(valid, 0.0)
    score, log_slope = _kernel_score(sample, valid, count, y)
    # Beyond the bend's range its noise would swamp the signal, so the score grows as a Gaussian's does.
    score = score + (observed - within) / spread
    return score[..., 0], (log_slope + bend.log_slope(y))[..., 0]


def _fit_bend(ordered: Ordered, floor: Tensor) -> tuple[Bend, Tensor]:
    """The bend that matches five sample quantiles, and the sd of the far tails. Tensors are `[..., d, 1]`."""
    values, _, count = ordered
    levels = ndtr(_STEP * torch.arange(-2, 3).to(values))
    last = (count - 1).clamp_min(0)
    places = (levels * (count + 0.25) - 0.625).clamp_min(0).minimum(last).expand(*values.shape[:-1], 5)
    quantiles = values.gather(-1, places.long()).lerp(values.gather(-1, places.ceil().long()), places.frac())
    far_low, low, median, high, far_high = quantiles.split(1, -1)
    extent = values.gather(-1, last.long().expand_as(median)) - values[..., :1]
    spread = (far_high - far_low) / (4 * _STEP)
    spread = spread.where(spread > 0, extent / 10).maximum(floor)
    # An atom, such as a mass at zero, makes quantiles coincide.
    below, above = (gap.maximum(spread / 20) for gap in (median - far_low, far_high - median))
    heaviness = ((below + above) / (2 * (high - low).maximum(spread / 20))).clamp(1.0, 3.0).acosh() / _STEP
    # The tail must be heavy enough to give the skew. At equality the curve is a log-normal's, with a bound.
    tail = heaviness.maximum(1.02 * (above / below).log().abs() / (2 * _STEP)).clamp_min(1e-3)
    lean = ((above - below) / (above + below) / (_STEP * tail).tanh()).atanh()
    width = (above + below) / (2 * (2 * _STEP * tail).sinh() * lean.cosh())
    return Bend(median - width * lean.sinh(), width, tail, lean), spread.maximum(extent / 8)


def _kernel_score(sample: Tensor, valid: Tensor, count: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The normal score of `y` under a kernel density of the bent `sample`, and the score's log slope."""
    mean = sample.sum(-1, keepdim=True) / count
    centred = (sample - mean).where(valid, 0.0)
    sd = (centred.square().sum(-1, keepdim=True) / count).sqrt().clamp_min(0.5)
    z = (y - mean) / sd
    edge = z.clamp(-_KERNEL_REACH, _KERNEL_REACH)
    # The bandwidth is Silverman's. Drawing the rows inwards keeps the kernels from adding to the variance.
    bandwidth = (0.9 * count**-0.2).clamp_max(0.9)
    gaps = (edge - centred * ((1 - bandwidth.square()).sqrt() / sd)) / bandwidth
    # One row's worth of the Gaussian is mixed in, so that a gap in the sample is not a pit in the density.
    level = (ndtr(gaps).where(valid, 0.0).sum(-1, keepdim=True) + ndtr(edge)) / (count + 1)
    kernels = gaps.square().mul_(-0.5).exp_().where(valid, 0.0).sum(-1, keepdim=True) / bandwidth
    log_density = ((kernels + (-0.5 * edge.square()).exp()) / (count + 1)).log() - LOG_2PI / 2
    score = ndtri(level)
    log_slope = (log_density + (score.square() + LOG_2PI) / 2).where(z == edge, 0.0)
    return score + z - edge, log_slope - sd.log()
