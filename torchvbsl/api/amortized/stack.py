"""Several emulators combined into one, with weights that are fitted on held-out simulations."""

import torch
from torch import Tensor

from torchvbsl.emulators.contest import first_choice
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import deviations_among
from torchvbsl.emulators.tensors import module_list

_LEAST_WEIGHT = 0.12
_OF_NETWORKS, _OF_REGRESSIONS, _OF_RIVALS = 3.0, 1.5, 0.25
"""Weights of three variances in a stack's error: within an ensemble, of a regression, between emulators."""


class Stack(EmulatorModule):
    """An emulator whose log-likelihood is a weighted mean of its parts'. It takes one data set at a time."""

    def __init__(self, parts: list[EmulatorModule], weights: Tensor) -> None:
        super().__init__()
        self.parts, self.weights = module_list(parts), weights
        self.factors, self.size = max(part.factors for part in parts), min(part.size for part in parts)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        return (self.weights @ self._each(encoded[0, 0], theta[0]))[None, None, None]

    def deviations(self, data: Tensor, theta: Tensor) -> Tensor:
        """All the parts' draws of their errors, scaled so that the mean square is the stack's variance."""
        sources = [
            (part.deviations(data, theta), float(weight) * (_OF_REGRESSIONS if part.local else _OF_NETWORKS))
            for part, weight in zip(self.parts, self.weights, strict=True)
        ]
        if len(self.parts) > 1:
            sources.append((deviations_among(self._each(data, theta)), _OF_RIVALS))
        count, points = sum(len(draws) for draws, _ in sources), min(draws.shape[1] for draws, _ in sources)
        return torch.cat(
            [draws[:, :points] * (share * count / len(draws)) ** 0.5 for draws, share in sources]
        )

    def _each(self, data: Tensor, theta: Tensor) -> Tensor:
        return torch.stack([part.log_prob(data, theta) for part in self.parts])


def stacking_weights(logits: Tensor) -> Tensor:
    """The `[C]` weights, summing to one, with which `C` emulators together best pick out the true θ.

    `logits` is `[C, n, B]`: for each of `n` data sets, `B` candidates with the true θ first. An emulator that
    would get little weight gets none, since it would cost time at every posterior.
    """
    logits = (logits - logits.amax(2, True)).clamp_min(-1e3)
    scores = first_choice(logits).mean(1)
    raw = (scores == scores.max()).to(logits).requires_grad_()
    optimizer = torch.optim.Adam([raw], 0.2)
    with torch.enable_grad():
        for _ in range(80):
            optimizer.zero_grad()
            first_choice(torch.tensordot(raw.softmax(0), logits, 1)).mean().neg().backward()
            optimizer.step()
    weights = raw.detach().softmax(0)
    weights = weights * (weights >= weights.max().clamp_max(_LEAST_WEIGHT))
    return weights / weights.sum()
