"""The parts of a mixture, each as a family of its own, so that an optimizer can bound its steps alone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from torchvbsl.devices import Scalar, add_scaled, all_finite, constant, scalar
from torchvbsl.families.base import Family, StepKL, Whitened
from torchvbsl.families.memo import once_a_step

_LOG_RANGE = 30.0
"""How far a logit may fall below the largest. Any lower, the component's gradient would underflow."""


class Weights(Family):
    """A categorical distribution over `dim` slots, of which those not `active` have no weight."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(len(like))
        self.logits = nn.Parameter(torch.zeros_like(like))
        self.active = list(range(self.dim))

    def forward(self) -> Categorical:
        return Categorical(logits=self.log_weights(), validate_args=False)

    def log_weights(self, logits: Tensor | None = None) -> Tensor:
        return self._masked(self.logits if logits is None else logits, -math.inf).log_softmax(0)

    @torch.no_grad()
    def assign(self, logits: dict[int, float]) -> None:
        """Sets the logits of the given slots, and makes all other slots inactive."""
        self.active = sorted(logits)
        highest = max(logits.values())
        values = [max(logits.get(slot, highest) - highest, -_LOG_RANGE) for slot in range(self.dim)]
        self.logits.copy_(constant(values, self.logits.device, self.logits.dtype))

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Makes all slots active with equal weights, whatever the Gaussian."""
        self.assign(dict.fromkeys(range(self.dim), 0.0))

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        return [self._masked(gradients[0].double() / self.shares(), 0.0)]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        shares, change = self.shares(), direction[0].double()
        return shares.sqrt() * (change - shares @ change)

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return all_finite(values)

    def moved(self, direction: Sequence[Tensor], step_size: Scalar) -> list[Tensor]:
        (logits,) = super().moved(direction, step_size)
        return [(logits - self.of_active(logits).max()).clamp(-_LOG_RANGE, 0)]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        current, change = self.of_active(self.shares().log()), self.of_active(direction[0])

        def kl(step_size: Scalar) -> Scalar:
            new = add_scaled(current, step_size, change).log_softmax(0)
            return scalar(new.exp() @ (new - current))

        return kl

    def of_active(self, values: Tensor) -> Tensor:
        """The active slots' rows of `values`, `[dim, ...]`. Indexing by a list would wait for a GPU."""
        return values[constant(self.active, values.device)]

    @once_a_step
    def shares(self) -> Tensor:
        """The weights `[dim]`, in float64 and detached."""
        return self.log_weights(self.logits.detach().double()).exp()

    def get_extra_state(self) -> list[int]:
        return list(self.active)

    def set_extra_state(self, state: list[int]) -> None:
        self.active = list(state)

    def _masked(self, values: Tensor, filler: float) -> Tensor:
        used = constant([slot in self.active for slot in range(self.dim)], values.device)
        return values.where(used, filler)


class WeightedComponent(Family):
    """One component of a mixture. Its gradients carry its weight as a factor, which is divided out."""

    def __init__(self, component: Family, weights: Weights, slot: int) -> None:
        super().__init__(component.dim)
        self.component = component
        self._place = weights, slot  # The tuple keeps the weights out of this module's parameters.

    def forward(self) -> Distribution:
        return self.component()

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        weights, slot = self._place
        if slot not in weights.active:
            return [torch.zeros_like(gradient, dtype=torch.float64) for gradient in gradients]
        share = weights.shares()[slot]
        return [part / share for part in self.component.natural_gradient(gradients)]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        return self.component.fisher_coordinates(direction)

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return self.component.validity(values)

    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        self.component.reset(loc, scale_tril)

    def stretch_shift(self, direction: Sequence[Tensor], stretch: Tensor) -> list[Tensor]:
        return self.component.stretch_shift(direction, stretch)

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        return self.component.step_kl(direction)

    def whitened(self, direction: Sequence[Tensor]) -> Whitened | None:
        return self.component.whitened(direction)

    def from_whitened(
        self, direction: Sequence[Tensor], shift: Tensor, scale: Tensor, between: Tensor
    ) -> list[Tensor]:
        return self.component.from_whitened(direction, shift, scale, between)
