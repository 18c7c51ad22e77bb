"""Natural-gradient descent that chooses its own rate."""

import math
from typing import cast

import torch
from torch import Tensor

from torchvbsl.devices import Scalar, at_most, divide, known, scalar, where
from torchvbsl.families import Family
from torchvbsl.families.bayesian import NetworkWeights
from torchvbsl.optim.correlation_noise import damp_correlations
from torchvbsl.optim.family_optimizer import Families, FamilyOptimizer
from torchvbsl.optim.guarded import Group, Step, check_number
from torchvbsl.optim.network_rule import network_step
from torchvbsl.optim.search import Search
from torchvbsl.optim.signal_to_noise import check_warmup, observe, reweighted, signal_fraction, squared_norm

RULES = ("fisher", "printed")

# A step goes at most this far towards the family's edge, where a variance is infinite.
EDGE_FRACTION = 0.8
# A step of this Fisher length changes a precision by at most 71%, so it cannot reach the edge.
SAFE_LENGTH = 0.5
MAX_HALVINGS = 20
# Clipping skewed noise biases the optimum, so the clip widens once the averages span more steps than this.
SETTLED_MEMORY = 10


class AdaptiveNaturalGradient(FamilyOptimizer):
    """`λ ← λ - lr ρ n`, for natural gradients `n` and `ρ = |mean of n|² / mean of |n|²` over recent steps.

    The `"fisher"` rule measures `n` in the Fisher metric, so that units do not matter, and first clips it to
    length `√dim` (for a diagonal family, each variable's part to length 1). The clip widens as the fit
    settles. While the mean keeps moving one way, its steps are multiplied by a `stride`, which at most undoes
    the clip. A step that would come close to leaving the family is halved. The weights of a `Bayesian`
    network get `network_step` instead.

    The `"printed"` rule is that of Ong, Nott, Tran, Sisson and Drovandi (2018), section 4.2: Euclidean
    norms, no clip, and `ρ ≤ sqrt(d / mean of |n|²)`. A step that would leave the family is rejected.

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

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> Step:
        if self.param_groups[index]["rule"] == "printed":
            return self._printed_step(index, gradients)
        # A state that was saved under the networks' rule goes on under it.
        earlier = self.state.get(self.param_groups[index]["params"][0], {})
        is_network = self.families[index].holds_network or "squares" in earlier
        rule = self._network_step if is_network else self._fisher_step
        return rule(index, gradients)

    def _printed_step(self, index: int, gradients: list[Tensor | None]) -> Step:
        group, family = self.param_groups[index], self.families[index]
        owner, direction = group["params"][0], self._direction(index, gradients)
        flat = torch.cat([part.flatten() for part in direction])
        averages = observe(self.state.get(owner, {}), flat, group["warmup"], owner.dtype)
        figures = [averages["power"], squared_norm(averages["mean"])]
        if is_ready := averages["step"] > group["warmup"]:
            cap = divide(group["d"] or family.dim, averages["power"]) ** 0.5
            fraction = at_most(signal_fraction(figures[1], figures[0]), cap)
            values = family.moved(direction, float(group["lr"]) * fraction)
            figures += [fraction, family.validity(values)]

        power, signal, *outcome = yield figures
        if not math.isfinite(power + signal):
            return None
        self.state[owner] = averages | {"power": power}
        if not is_ready:
            return 0.0
        rate, valid = outcome
        self.state[owner] = reweighted(self.state[owner], rate, max_weight=1.0)
        if not valid:
            return None
        self._assign(index, values)
        return float(group["lr"]) * rate

    def _fisher_step(self, index: int, gradients: list[Tensor | None]) -> Step:
        group, family = self.param_groups[index], self.families[index]
        owner, block_dim = group["params"][0], family.dim // family.blocks
        earlier = self.state.get(owner, {})
        widening = max(1.0, 1 / earlier.get("weight", 1.0) / SETTLED_MEMORY)
        direction, noise = damp_correlations(family, self._direction(index, gradients), earlier, widening)
        coordinates = family.fisher_coordinates(direction).reshape(-1, family.blocks)
        lengths, radius = _lengths(coordinates), math.sqrt(block_dim * widening)
        clip = lengths.reciprocal().mul_(radius).clamp_(max=1.0)
        clipped, longest = clip * coordinates, scalar(lengths.max())
        averages = observe(earlier, clipped, group["warmup"], owner.dtype) | noise
        if averages["step"] <= group["warmup"]:
            length, averages["power"] = yield [longest, averages["power"]]
            if not math.isfinite(length):
                return None
            # A distributed checkpoint restores only the keys that the first step makes.
            averages["stride"] = torch.ones_like(clip, dtype=owner.dtype)
            self.state[owner] = averages
            return 0.0

        fraction = signal_fraction(squared_norm(averages["mean"]), averages["power"])
        stride = _next_stride(earlier.get("stride", 1.0), clipped[:block_dim], earlier["mean"][:block_dim])
        stride = torch.minimum(stride, clip.reciprocal())
        direction = [clip.squeeze() * part for part in direction]
        full_size = where(longest < math.inf, float(group["lr"]) * fraction, 0.0)
        search = _short_of_edge(family, direction, full_size, at_most(longest, radius))
        # After this many rounds a step is short enough to be safe, whatever the gradient was.
        rounds = 2 + math.ceil(math.log2(max(1.0, float(group["lr"]) * radius / SAFE_LENGTH)))
        if not known(scalar(stride.max()) <= 1):
            direction = family.stretch_shift(direction, stride.squeeze())

        figures = [longest, fraction, clip.mean(), averages["power"]]
        size, values, numbers = yield from self._searched(index, direction, search, rounds, *figures)
        length, rate, mean_clip, averages["power"] = numbers
        if not math.isfinite(length):
            return None
        self.state[owner] = reweighted(averages, rate) | {"stride": stride.to(owner.dtype)}
        for _ in range(MAX_HALVINGS):
            if values is not None:
                self._assign(index, values)
                return size * mean_clip
            size /= 2
            values = self._valid_values(index, direction, size)
        return None

    def _network_step(self, index: int, gradients: list[Tensor | None]) -> Step:
        q, lr = cast(NetworkWeights, self.families[index]), float(self.param_groups[index]["lr"])
        taken = yield from network_step(q, gradients, self.state.get(q.loc, {}), lr)
        if taken is None:
            return None
        rate, self.state[q.loc] = taken
        return rate


def _next_stride(stride: Tensor | float, shift: Tensor, mean_shift: Tensor) -> Tensor:
    """The next stride `[blocks]`. It grows while shifts agree, and shrinks twice as fast: noise gives 1."""
    cosine = (shift * mean_shift).sum(0) / (shift.square().sum(0) * mean_shift.square().sum(0)).sqrt()
    cosine = cosine.nan_to_num_(0.0, 0.0, 0.0)
    return (stride * torch.minimum(cosine, cosine / 2).exp_()).clamp_(min=1.0)


def _short_of_edge(family: Family, direction: list[Tensor], size: Scalar, length: Scalar) -> Search:
    """Halves `size` until the step stays clear of the family's edge. `length` is the direction's norm."""
    final = size * length <= SAFE_LENGTH
    yield size, final
    kl = family.step_kl(direction)
    for _ in range(MAX_HALVINGS):
        final = final | (kl(size / EDGE_FRACTION) < math.inf)
        size = where(final, size, size / 2)
        yield size, final
    yield size, True


def _lengths(columns: Tensor) -> Tensor:
    """The norm of each column, `[n, blocks]` to `[blocks]`."""
    lengths = columns.square().sum(0).sqrt_()
    if known(scalar(lengths.max()) < math.inf):
        return lengths
    largest = columns.abs().amax(0).clamp_(min=1.0)  # Only the squares may have overflowed.
    return largest * (columns / largest).square().sum(0).sqrt_()
