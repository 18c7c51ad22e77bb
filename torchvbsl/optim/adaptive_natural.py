"""Natural-gradient descent that chooses its own rate."""

import math

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.families.bayesian import NetworkWeights
from torchvbsl.families.on_device import all_finite
from torchvbsl.optim.correlation_noise import tamed
from torchvbsl.optim.family_optimizer import Families, FamilyOptimizer
from torchvbsl.optim.guarded import Group, check_number
from torchvbsl.optim.network_rule import network_step
from torchvbsl.optim.signal_to_noise import check_warmup, observe, reweighted, signal_fraction, squared_norm

RULES = ("fisher", "printed")

# A step goes at most this far towards the family's edge, where a variance is infinite.
EDGE_FRACTION = 0.8
# A step of this Fisher length changes a precision by at most 71%, so it needs no such check.
SAFE_LENGTH = 0.5
MAX_HALVINGS = 20
# Clipping skewed noise biases the optimum, so the clip widens once the averages span more steps than this.
SETTLED_MEMORY = 10


class AdaptiveNaturalGradient(FamilyOptimizer):
    """`λ ← λ - lr ρ n`, for natural gradients `n` and `ρ = |mean of n|² / mean of |n|²` over recent steps.

    The `"fisher"` rule measures `n` in the Fisher metric, so that units do not matter, and first clips it to
    length `√dim` (for a diagonal family, each variable's part to length 1). The clip widens as the fit
    settles. While the mean keeps heading one way, its steps lengthen by a `stride` that undoes up to all of
    the clip. A step that would come close to leaving the family is halved. The weights of a `Bayesian`
    network get `network_step` instead.

    The `"printed"` rule is that of Ong, Nott, Tran, Sisson and Drovandi (2018): Euclidean norms, no clip,
    and `ρ ≤ sqrt(d / mean of |n|²)`. A step that would leave the family is rejected.

    Args:
        q: A family, an iterable of families, or a module that contains some. Each has its own `ρ`.
        lr: A factor on `ρ`, for schedulers to act on. It needs no tuning.
        rule: `"fisher"` or `"printed"`.
        d: The constant in the printed rule's cap. `None`: the family's dimension.
        warmup: How many gradients start the averages before the family first moves.
        maximize: Climb the objective instead.
    """

    def __init__(
        self,
        q: Families,
        lr: float = 1.0,
        *,
        rule: str = "fisher",
        d: float | None = None,
        warmup: int = 5,
        maximize: bool = False,
    ) -> None:
        super().__init__(q, {"lr": lr, "rule": rule, "d": d, "warmup": warmup, "maximize": maximize})

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_warmup(group["warmup"])
        if group["rule"] not in RULES:
            raise ValueError(f"rule must be one of {RULES}, but is {group['rule']!r}.")
        if group["d"] is not None:
            check_number("d", group["d"])

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> float | None:
        group, family = self.param_groups[index], self.families[index]
        if group["rule"] == "fisher" and isinstance(family, NetworkWeights):
            taken = network_step(family, gradients, self.state.get(family.loc, {}), float(group["lr"]))
            if taken is None:
                return None
            rate, self.state[family.loc] = taken
            return rate
        rule = self._fisher_step if group["rule"] == "fisher" else self._printed_step
        return rule(index, self._direction(index, gradients))

    def _fisher_step(self, index: int, direction: list[Tensor]) -> float | None:
        group, family = self.param_groups[index], self.families[index]
        owner = group["params"][0]
        earlier = self.state.get(owner, {})
        memory = 1 / earlier.get("weight", 1.0)
        direction, noise = tamed(family, direction, earlier, max(1.0, memory / SETTLED_MEMORY))
        coordinates = family.fisher_coordinates(direction).reshape(-1, family.blocks)
        lengths = _lengths(coordinates)
        if not all_finite([lengths]):
            return None
        block_dim = family.dim // family.blocks
        radius = math.sqrt(block_dim * max(1.0, memory / SETTLED_MEMORY))
        clip = (radius / lengths).clamp_(max=1.0)
        clipped = clip * coordinates
        averages = observe(earlier, clipped, group["warmup"], owner.dtype) | noise
        if averages["step"] <= group["warmup"]:
            # A distributed checkpoint restores only the keys that the first step makes.
            self.state[owner] = averages | {"stride": torch.ones_like(clip, dtype=owner.dtype)}
            return 0.0

        rate = signal_fraction([averages])
        stride = _next_stride(earlier.get("stride", 1.0), clipped[:block_dim], earlier["mean"][:block_dim])
        stride = torch.minimum(stride, clip.reciprocal())
        self.state[owner] = {**reweighted(averages, rate), "stride": stride.to(owner.dtype)}

        size = float(group["lr"]) * rate
        direction = [clip.squeeze() * part for part in direction]
        if size * min(radius, lengths.max().item()) > SAFE_LENGTH:
            size = _short_of_edge(family, direction, size)
        if stride.max() > 1:
            direction = family.stretch_shift(direction, stride.squeeze())
        for _ in range(MAX_HALVINGS):
            if self._try_step(index, direction, size):
                return size * clip.mean().item()
            size /= 2
        return None

    def _printed_step(self, index: int, direction: list[Tensor]) -> float | None:
        group = self.param_groups[index]
        owner = group["params"][0]
        flat = torch.cat([part.flatten() for part in direction])
        averages = observe(self.state.get(owner, {}), flat, group["warmup"], owner.dtype)
        if not math.isfinite(averages["power"] + squared_norm(averages["mean"])):
            return None
        if averages["step"] <= group["warmup"]:
            self.state[owner] = averages
            return 0.0

        rate = signal_fraction([averages])
        if rate > 0:
            rate = min(rate, math.sqrt((group["d"] or self.families[index].dim) / averages["power"]))
        self.state[owner] = reweighted(averages, rate, max_weight=1.0)
        size = float(group["lr"]) * rate
        return size if self._try_step(index, direction, size) else None


def _next_stride(stride: Tensor | float, shift: Tensor, heading: Tensor) -> Tensor:
    """Grow while shifts agree, and shrink twice as fast when they do not, so that noise leads back to 1."""
    cosine = (shift * heading).sum(0) / (shift.square().sum(0) * heading.square().sum(0)).sqrt()
    cosine = cosine.nan_to_num_(0.0, 0.0, 0.0)
    return (stride * torch.minimum(cosine, cosine / 2).exp_()).clamp_(min=1.0)


def _short_of_edge(family: Family, direction: list[Tensor], size: float) -> float:
    divergence = family.step_divergence(direction)
    for _ in range(MAX_HALVINGS):
        if math.isfinite(divergence(size / EDGE_FRACTION)):
            break
        size /= 2
    return size


def _lengths(columns: Tensor) -> Tensor:
    lengths = columns.square().sum(0).sqrt_()
    if all_finite([lengths]):
        return lengths
    largest = columns.abs().amax(0).clamp_(min=1.0)  # Only the squares may have overflowed.
    return largest * (columns / largest).square().sum(0).sqrt_()
