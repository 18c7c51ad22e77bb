"""Scoring emulator modules on held-out rows, whatever summaries they use."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.module import EmulatorModule

_PAIRS_A_BLOCK = 4096
_LOWEST = -1e30


def paired_members(module: EmulatorModule, data: Tensor, theta: Tensor) -> Tensor:
    """Each member's `[M, n, B]` log densities of `[n, d]` data sets at their own `[n, B, q]` points."""
    size = max(1, _PAIRS_A_BLOCK // theta.shape[1] // module.factors)
    pairs = zip(data.split(size), theta.split(size), strict=True)
    values = torch.cat([module.members(module.encode(rows)[:, None], own)[:, :, 0] for rows, own in pairs], 1)
    return values.double().nan_to_num(_LOWEST, _LOWEST, _LOWEST)


def first_choice(logits: Tensor) -> Tensor:
    """The log score, in nats over a guess, of `[..., B]` logits whose right answer is the first: `[...]`.

    A hundredth of each choice is left to chance, so that one outlying row cannot decide a mean.
    """
    chosen = logits.log_softmax(-1)[..., 0] + math.log(0.99 * logits.shape[-1])
    return chosen.logaddexp(torch.full_like(chosen, math.log(0.01)))
