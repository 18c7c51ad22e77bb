"""Training an ensemble, each member with held-out rows of its own."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchvbsl.emulators.neural.networks import MEMBERS

_FOLDS = 10
_FAR_SHARE = 0.15
"""The largest weight of all far rows together, as a share of the near rows' weight."""
_LONGEST_GRADIENT = 5.0
_PATIENCE = 4
_WORST = 1e12
_FEW_PASSES = 5
_WARM_STEPS, _WARM_RATE = 0.5, 0.6
"""The steps and the learning rate of a network that resumes training, as shares of a new one's."""


class Schedule(NamedTuple):
    """The number of gradient steps, the batch size and the peak learning rate."""

    steps: int
    batch: int
    rate: float

    def when(self, warm: bool) -> "Schedule":
        """This schedule, or a shorter and gentler one if the network is `warm` from the last round."""
        return Schedule(int(_WARM_STEPS * self.steps), self.batch, _WARM_RATE * self.rate) if warm else self


def row_weights(near: Tensor) -> Tensor:
    """`[n]` weights: 1 for each near row, and so little for far rows that they cannot crowd those out."""
    far_weight = min(1.0, _FAR_SHARE * int(near.sum()) / max(int((~near).sum()), 1))
    return torch.where(near, 1.0, far_weight).float()


class Folds:
    """Which examples each member trains on and how often, and which it is judged by.

    An example's fold follows from the number of its row in the store, so it stays held out in later rounds.
    """

    def __init__(self, weights: Tensor, numbers: Tensor, near: Tensor, most_held_out: int = 1024) -> None:
        weights, near = weights.cpu(), near.cpu()
        in_fold = numbers.cpu() % _FOLDS == torch.arange(MEMBERS, device="cpu")[:, None]
        self.weights = weights * ~in_fold
        """The `[MEMBERS, n]` weights with which each member draws its training examples."""
        size = max(2, min(int(near.sum()) // _FOLDS, most_held_out))
        levels = (torch.arange(size, device="cpu") + 0.5) / size
        totals = (weights * (near + 1e-6) * (in_fold + 1e-12)).double().cumsum(1)
        self.held_out = torch.searchsorted(totals, levels * totals[:, -1:])

    @classmethod
    def of_rows(cls, near: Tensor, numbers: Tensor | None = None) -> "Folds":
        return cls(
            row_weights(near), torch.arange(len(near), device="cpu") if numbers is None else numbers, near
        )


def train(
    network: nn.Module,
    loss: Callable[[Tensor], Tensor],
    folds: Folds,
    schedule: Schedule,
    generator: torch.Generator,
    poll: Callable[[], None],
) -> None:
    """Trains all members by AdamW. `loss` maps `[MEMBERS, B]` example numbers to `[MEMBERS, B]` losses.

    Each member keeps the state that is best on its held-out examples. A few passes over the examples cannot
    overfit, so after so few it keeps the last state that is within a standard error of the best.
    """
    (steps, batch, rate), parameters = schedule, list(network.requires_grad_().parameters())
    weights, mask = _joined(parameters), _mask_of(network)
    batches = torch.multinomial(folds.weights, steps * batch, True, generator=generator).to(weights.device)
    held_out = folds.held_out.to(weights.device)
    optimizer = torch.optim.AdamW([weights], rate, (0.9, 0.99), weight_decay=0.02, fused=True)
    # An average of the iterates is free of their jitter, long before the rate has fallen.
    best, kept, average = weights.new_full(held_out.shape, _WORST), weights.clone(), weights.clone()
    leniency = (steps * batch < _FEW_PASSES * folds.weights.shape[1]) / math.sqrt(held_out.shape[1])
    interval, stale = max(15, steps // 10), 0
    for step, indices in enumerate(batches.split(batch, 1)):
        poll()
        optimizer.param_groups[0]["lr"] = rate * min(1.0, (step + 1) / 20) * (1 - step / steps)
        with torch.enable_grad():
            slopes = torch.autograd.grad(loss(indices).sum(), parameters)
        slope = torch.cat([slope.flatten(1) for slope in slopes], 1).nan_to_num_(0.0, 0.0, 0.0).mul_(mask)
        weights.grad = slope.div_((slope.norm(dim=1, keepdim=True) / _LONGEST_GRADIENT).clamp_min(batch))
        optimizer.step()
        average.lerp_(weights, max(2 / interval, 2 / (step + 2)))
        if (step + 1) % interval == 0 or step + 1 == steps:
            iterate = weights.clone()
            weights.copy_(average)
            with torch.no_grad():
                losses = loss(held_out).nan_to_num(_WORST).clamp(-_WORST, _WORST)
            weights.copy_(iterate)
            sd, excess = torch.std_mean(losses - best, 1, keepdim=True)
            is_as_good = excess < leniency * sd
            best, kept = losses.where(excess < 0, best), average.where(is_as_good, kept)
            stale = 0 if is_as_good.any() else stale + 1
            if stale >= _PATIENCE:
                break
    weights.copy_(kept)
    network.requires_grad_(False)


def _joined(parameters: list[nn.Parameter]) -> Tensor:
    """All weights as `[MEMBERS, N]`. The parameters become views of it, so a step is one operation."""
    joined = torch.cat([parameter.detach().flatten(1) for parameter in parameters], 1)
    for parameter, part in zip(parameters, joined.split([p[0].numel() for p in parameters], 1), strict=True):
        parameter.data = part.view(parameter.shape)
    return joined


def _mask_of(network: nn.Module) -> Tensor:
    """The `[N]` mask that is 1 for each of a member's weights that may change."""
    buffers = dict(network.named_buffers())
    masks = (buffers.get(f"{name}_mask", torch.ones_like(p[0])) for name, p in network.named_parameters())
    return torch.cat([mask.flatten() for mask in masks])
