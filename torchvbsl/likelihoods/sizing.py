"""How many simulations each draw needs for its log-likelihood estimate to have a given variance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvbsl.likelihoods.base import Source
from torchvbsl.likelihoods.pseudo_marginal import LARGEST_VARIANCE, PseudoMarginalLikelihood

_NUMBERS_A_BLOCK = 2**21
_SIZES_AN_OCTAVE = 4


@dataclass(frozen=True)
class Sizing:
    """Two rules, `planned` and `grown`, for the number of simulations that meets a `target` variance.

    Each returns sizes `[S]` on the CPU, and flags for the draws at which even `most` is too few. Only
    `planned` sets any flag.
    """

    target: float
    fewest: int
    most: int
    allowance: float
    """The cap on one call's simulations, which lowers `most` where it binds."""

    def planned(self, forecast: Tensor) -> tuple[Tensor, Tensor]:
        """Chooses the sizes from `[S]` forecasts of the variance times the size."""
        # A coarse grid of sizes lets draws share batched linear algebra.
        octaves = (forecast / self.target / self.fewest).clamp_min(1).log2()
        wanted = self.fewest * 2 ** ((octaves * _SIZES_AN_OCTAVE).round() / _SIZES_AN_OCTAVE)
        most = self.most
        while True:
            too_noisy = forecast > most * max(LARGEST_VARIANCE, 2 * self.target)
            sizes = wanted.clamp_max(most).where(~too_noisy, self.fewest).long()
            if sizes.sum() <= self.allowance or most == self.fewest:
                return sizes, too_noisy
            most = max(self.fewest, most * 3 // 4)

    def grown(self, likelihood: PseudoMarginalLikelihood, unconstrained: Tensor) -> tuple[Tensor, Tensor]:
        """Simulates until the measured variance meets the target. Lucky draws stop early, and so miss it."""
        sizes = torch.zeros(len(unconstrained), dtype=torch.long)
        total, squares = unconstrained.new_full((2, len(unconstrained)), -math.inf)
        growing, size = torch.arange(len(unconstrained), device=unconstrained.device), 0
        while len(growing) and size < self.most and (size == 0 or sizes.sum() < self.allowance):
            step = min(max(self.fewest, size // 10), self.most - size)
            steps = torch.full((len(growing),), step)
            for rows, summaries in simulated_in_groups(likelihood.source, unconstrained[growing], steps):
                terms, draws = likelihood.terms(summaries), growing[rows]
                total[draws] = total[draws].logaddexp(terms.logsumexp(1))
                squares[draws] = squares[draws].logaddexp((2 * terms).logsumexp(1))
            size += step
            sizes[growing.cpu()] = size
            growing = growing[(squares - 2 * total)[growing].exp() - 1 / size > self.target]
        return sizes, torch.zeros(len(unconstrained), dtype=torch.bool)


def simulated_in_groups(
    source: Source, unconstrained: Tensor, sizes: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Simulates in bounded memory. Yields the indices of draws of one size, and their `[k, size, d]` rows."""
    dim = len(source.observed)
    sizes, order = sizes.to(unconstrained.device).sort(descending=True, stable=True)
    blocks = (sizes.cumsum(0) * dim // _NUMBERS_A_BLOCK).unique_consecutive(return_counts=True)[1].tolist()
    for rows, block in zip(order.split(blocks), sizes.split(blocks), strict=True):
        summaries = source.simulate(unconstrained[rows].repeat_interleave(block, 0))
        shared, counts = block.unique_consecutive(return_counts=True)
        groups = summaries.split((shared * counts).tolist())
        for members, group in zip(rows.split(counts.tolist()), groups, strict=True):
            yield members, group.view(len(members), -1, dim)
