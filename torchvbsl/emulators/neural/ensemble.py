"""Several small networks that train as one batched product, each with held-out rows of its own."""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchvbsl.emulators.base import Emulator, Rows, moment_scales, moment_weights

MEMBERS = 4
_FOLDS = 10
_FAR_SHARE = 0.15
"""The most of a batch that comes from far rows."""
_RATE = 8e-3
_LONGEST_GRADIENT = 5.0
_PATIENCE = 4
_ROWS_IN_CACHE = 1024


class Networks(nn.Module):
    """Residual perceptrons beside a linear map, `[MEMBERS, inputs, B]` to `[MEMBERS, outputs, B]`.

    The batch is the last axis, since vector instructions gain nothing along a few features.
    """

    def __init__(self, inputs: int, outputs: int, width: int, generator: torch.Generator) -> None:
        super().__init__()

        def normal(rows: int, columns: int, sd: float) -> nn.Parameter:
            return nn.Parameter(sd * standard_normals((MEMBERS, rows, columns), generator))

        self.first, self.second, self.third = (normal(width, n, n**-0.5) for n in (inputs, width, width))
        self.first_bias, self.second_bias, self.third_bias = (normal(width, 1, sd) for sd in (0.5, 0.1, 0.1))
        self.head, self.offset = normal(outputs, width, 0.03 * width**-0.5), normal(outputs, 1, 0.0)
        self.linear = normal(outputs, inputs, 0.0)

    def forward(self, x: Tensor) -> Tensor:
        hidden = silu(self.first.bmm(x).add_(self.first_bias))
        hidden = silu(self.second.bmm(hidden).add_(self.second_bias)).add_(hidden)
        hidden = silu(self.third.bmm(hidden).add_(self.third_bias)).add_(hidden)
        return self.head.bmm(hidden).baddbmm_(self.linear, x).add_(self.offset)


class Autoregressive(Networks):
    """From `inputs` values and then `d` more, to two blocks of `d`. Output `j` sees the first `j` only."""

    def __init__(self, inputs: int, dim: int, width: int, generator: torch.Generator) -> None:
        super().__init__(inputs + dim, 2 * dim, width, generator)
        # Masks as in Germain and others (2015): a unit's degree is how many of the `d` it may see.
        given = (torch.arange(inputs + dim, device="cpu") - inputs + 1).clamp_min(0)
        hidden = 1 + torch.arange(width, device="cpu") * (dim - 1) // width
        made = torch.arange(dim, device="cpu").repeat(2)
        links = {"first": (hidden, given), "second": (hidden, hidden), "third": (hidden, hidden)}
        for name, (to, of) in (links | {"head": (made, hidden), "linear": (made, given)}).items():
            weight, mask = getattr(self, name), (to[:, None] >= of).float()
            weight.detach().mul_(mask)
            self.register_buffer(f"{name}_mask", mask)
            weight.register_hook(lambda slope, name=name: slope * getattr(self, f"{name}_mask"))


def standard_normals(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def for_members(values: Tensor) -> Tensor:
    """`[..., F]` to `[MEMBERS, F, ...]`."""
    values = values.movedim(-1, 0).contiguous()
    return values.expand(MEMBERS, *values.shape)


class EnsembleEmulator(Emulator):
    """The mean of its members' log-likelihoods, so that a mode which one of them invents does not count."""

    @abstractmethod
    def members(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        """As `log_prob`, with the members on a new first axis."""

    @torch.no_grad()
    def log_prob(self, unconstrained: Tensor, summaries: Tensor) -> Tensor:
        return self.members(unconstrained, summaries).mean(0).double()

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return torch.cat(
            [Emulator.log_likelihood(self, part) for part in unconstrained.split(_ROWS_IN_CACHE)]
        )

    @torch.no_grad()
    def error(self, draws: Tensor) -> Tensor:
        """The members share most rows, so their spread misses a part that depends on the rows' number."""
        values = self.members(draws, self.observed).double()
        weights = (values - values.mean(0)).softmax(1)
        spread = (weights @ moment_weights(draws, draws.mean(0), draws.std(0))).var(0) / MEMBERS
        dim = draws.shape[1]
        pooled = spread.view(2, dim).mean(1).repeat_interleave(dim)
        return ((spread + pooled) / 2 + (super().error(draws) / moment_scales(spread)).square()).sqrt()


class Folds:
    """Which rows each member trains on and how often, and which it is judged by."""

    def __init__(self, near: Tensor, generator: torch.Generator, most_held_out: int = 1024) -> None:
        near = near.cpu()
        far_weight = min(1.0, _FAR_SHARE * int(near.sum()) / max(int((~near).sum()), 1))
        weights = torch.where(near, 1.0, far_weight).float()
        candidates = near.nonzero()[:, 0]
        candidates = candidates[torch.randperm(len(candidates), generator=generator, device="cpu")]
        size = max(2, min(len(candidates) // _FOLDS, most_held_out))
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
    """`loss` maps row numbers `[MEMBERS, B]` to `[MEMBERS, B]`. Each member keeps its best state."""
    device, parameters = rows.unconstrained.device, list(network.parameters())
    batches = torch.multinomial(folds.weights, steps * batch, True, generator=generator).to(device)
    held_out, weights = folds.held_out.to(device), _joined(parameters)
    optimizer = torch.optim.AdamW([weights], _RATE, (0.9, 0.99), weight_decay=0.05, fused=True)
    # An average of the iterates is free of their jitter, long before the rate has fallen.
    best, kept, average = weights.new_full((MEMBERS,), math.inf), weights.clone(), weights.clone()
    interval, stale = max(20, steps // 16), 0
    for step, indices in enumerate(batches.split(batch, 1)):
        rows.tick()
        optimizer.param_groups[0]["lr"] = _RATE * min(1.0, (step + 1) / 20) * (1 - step / steps)
        with torch.enable_grad():
            slopes = torch.autograd.grad(loss(indices).sum(), parameters)
        weights.grad = torch.cat([slope.flatten(1) for slope in slopes], 1).nan_to_num_(0.0, 0.0, 0.0)
        weights.grad /= (weights.grad.norm(dim=1, keepdim=True) / _LONGEST_GRADIENT).clamp_min(batch)
        optimizer.step()
        average.lerp_(weights, max(3 / interval, 2 / (step + 2)))
        if (step + 1) % interval == 0 or step + 1 == steps:
            iterate = weights.clone()
            weights.copy_(average)
            with torch.no_grad():
                score = loss(held_out).mean(1)
            weights.copy_(iterate)
            better, best = score < best, torch.fmin(score, best)
            kept, stale = average.where(better[:, None], kept), 0 if better.any() else stale + 1
            if stale >= _PATIENCE:
                break
    weights.copy_(kept)
    network.requires_grad_(False)


def _joined(parameters: list[nn.Parameter]) -> Tensor:
    """`[MEMBERS, N]`, of which the parameters become views, so that a step is one operation."""
    joined = torch.cat([parameter.detach().flatten(1) for parameter in parameters], 1)
    for parameter, part in zip(parameters, joined.split([p[0].numel() for p in parameters], 1), strict=True):
        parameter.data = part.view(parameter.shape)
    return joined
