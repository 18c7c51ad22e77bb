"""Several small networks that train as one batched product, each with held-out rows of its own."""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchvbsl.emulators.base import Emulator, Rows, moment_weights

MEMBERS = 4
_FOLDS = 10
_FAR_SHARE = 0.15
"""The most of a batch that comes from far rows."""
_MOST_HELD_OUT = 1024
_RATE = 8e-3


class Networks(nn.Module):
    """Residual perceptrons beside a linear map, `[MEMBERS, B, inputs]` to `[MEMBERS, B, outputs]`."""

    def __init__(self, inputs: int, outputs: int, width: int, generator: torch.Generator) -> None:
        super().__init__()

        def normal(rows: int, columns: int, sd: float) -> nn.Parameter:
            shape = (MEMBERS, rows, columns)
            return nn.Parameter(sd * torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu"))

        self.weights = nn.ParameterList(normal(n, width, n**-0.5) for n in (inputs, width, width))
        self.biases = nn.ParameterList(normal(1, width, sd) for sd in (0.5, 0.1, 0.1))
        self.head, self.offset = normal(width, outputs, 0.03 * width**-0.5), normal(1, outputs, 0.0)
        self.linear = normal(inputs, outputs, 0.0)

    def forward(self, x: Tensor) -> Tensor:
        (first, *weights), (bias, *biases) = self.weights, self.biases
        hidden = silu(torch.baddbmm(bias, x, first))
        for weight, bias in zip(weights, biases, strict=True):
            hidden = hidden + silu(torch.baddbmm(bias, hidden, weight))
        return torch.baddbmm(torch.baddbmm(self.offset, x, self.linear), hidden, self.head)


class EnsembleEmulator(Emulator):
    """The mean of its members' log-likelihoods, so that a mode which one of them invents does not count."""

    @abstractmethod
    def members(self, free: Tensor, summaries: Tensor) -> Tensor:
        """As `log_prob`, with the members on a new first axis."""

    @torch.no_grad()
    def log_prob(self, free: Tensor, summaries: Tensor) -> Tensor:
        return self.members(free, summaries).mean(0).double()

    @torch.no_grad()
    def error(self, draws: Tensor) -> Tensor:
        """The members share most rows, so their spread misses a part that depends on the rows' number."""
        values = self.members(draws, self.observed).double()
        weights = (values - values.mean(0)).softmax(1)
        spread = (weights @ moment_weights(draws, draws.mean(0), draws.std(0))).var(0) / MEMBERS
        dim = draws.shape[1]
        pooled = spread.view(2, dim).mean(1).repeat_interleave(dim)
        return ((spread + pooled) / 2 + (super().error(draws) / _per_moment(draws)).square()).sqrt()


def _per_moment(draws: Tensor) -> Tensor:
    return draws.new_tensor([1.0, 1.5]).repeat_interleave(draws.shape[1])


class Folds:
    """Which rows each member trains on and how often, and which it is judged by."""

    def __init__(self, near: Tensor, generator: torch.Generator) -> None:
        near = near.cpu()
        far_weight = min(1.0, _FAR_SHARE * int(near.sum()) / max(int((~near).sum()), 1))
        weights = torch.where(near, 1.0, far_weight).float()
        candidates = near.nonzero()[:, 0]
        candidates = candidates[torch.randperm(len(candidates), generator=generator, device="cpu")]
        size = max(2, min(len(candidates) // _FOLDS, _MOST_HELD_OUT))
        self.held_out = candidates[: MEMBERS * size].view(MEMBERS, size)
        self.weights = weights.repeat(MEMBERS, 1).scatter(1, self.held_out, 0.0)
        """`[MEMBERS, n]`."""


def train(
    network: nn.Module,
    loss: Callable[[Tensor], Tensor],
    folds: Folds,
    rows: Rows,
    steps: int,
    batch: int,
    generator: torch.Generator,
) -> None:
    """`loss` maps row numbers `[MEMBERS, B]` to `[MEMBERS, B]`. Each member ends in its best held-out state."""
    device, parameters = rows.free.device, list(network.parameters())
    batches = torch.multinomial(folds.weights, steps * batch, True, generator=generator).to(device)
    held_out = folds.held_out.to(device)
    optimizer = torch.optim.AdamW(parameters, _RATE, (0.9, 0.99), weight_decay=0.05, fused=True)
    best, kept = parameters[0].new_full((MEMBERS,), math.inf), [p.detach().clone() for p in parameters]
    # An average of the iterates is free of their jitter, long before the rate has fallen.
    average = [p.detach().clone() for p in parameters]
    interval, stale = max(20, steps // 25), 0
    for step, indices in enumerate(batches.split(batch, 1)):
        rows.tick()
        optimizer.param_groups[0]["lr"] = _RATE * min(1.0, (step + 1) / 20) * (1 - step / steps)
        optimizer.zero_grad()
        with torch.enable_grad():
            loss(indices).mean(1).sum().backward()
        nn.utils.clip_grad_norm_(parameters, 5.0 * math.sqrt(MEMBERS), foreach=True)
        optimizer.step()
        with torch.no_grad():
            torch._foreach_lerp_(average, parameters, max(2 / interval, 2 / (step + 2)))
            if (step + 1) % interval == 0 or step + 1 == steps:
                _swap(parameters, average)
                score = loss(held_out).mean(1)
                better, best = score < best, torch.fmin(score, best)
                for old, new in zip(kept, parameters, strict=True):
                    old[better] = new[better]
                _swap(parameters, average)
                stale = 0 if better.any() else stale + 1
                if stale >= 5:
                    break
    _swap(parameters, kept)
    network.requires_grad_(False)


def _swap(parameters: list[nn.Parameter], values: list[Tensor]) -> None:
    for index, parameter in enumerate(parameters):
        parameter.data, values[index] = values[index], parameter.data
