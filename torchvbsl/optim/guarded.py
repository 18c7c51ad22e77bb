"""The part of the `torch.optim` contract that every optimizer here shares."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from itertools import islice
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchvbsl.devices import Scalar, all_finite, known, read
from torchvbsl.families.memo import fixed_parameters

Group = dict[str, Any]
Step = Generator[list[Scalar], list[float], float | None]
"""One group's step, as a generator. It computes on the device, changing nothing, and yields once: the
scalars that the host must know. When sent their values, it moves the group and returns the step size, or
`None` to reject the step. All groups' scalars are read together, so that a GPU is waited for once."""


class RejectedStepWarning(RuntimeWarning):
    """An optimizer left the parameters as they were, because the step would have ruined them."""


class GuardedOptimizer(Optimizer, ABC):
    """An optimizer that skips, with a warning, a step whose gradient or result would be invalid.

    Attributes:
        step_size: What the latest step multiplied its direction by; 0 if nothing moved. With several
            groups, the mean over those that had a gradient.
        rejected_steps: How many calls of `step` were refused, for one group or for all.

    A subclass replaces its entries of `state` and never writes into them, so that a `state_dict` taken
    earlier stays as it was. It keeps tensors in the parameters' dtype, to which torch casts them on loading.
    """

    step_size: float = 0.0
    rejected_steps: int = 0

    @abstractmethod
    def _step_group(self, index: int, gradients: list[Tensor | None]) -> Step:
        """Moves one group against its finite `gradients`."""

    def _check_group(self, group: Group) -> None:
        check_number("lr", group["lr"], zero_allowed=True)

    def add_param_group(self, param_group: Group) -> None:
        self._check_group({**self.defaults, **param_group})
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step, after calling `closure` if there is one. Returns what the closure returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._step_groups([[_gradient(p, group) for p in group["params"]] for group in self.param_groups])
        return loss

    def _step_groups(self, gradients: list[list[Tensor | None]]) -> None:
        self.step_size = 0.0
        flags, steps = [], []
        for index, group in enumerate(gradients):
            if present := [gradient for gradient in group if gradient is not None]:
                flags.append(all_finite(present))
                if not known(flags[-1]):
                    group = [None if g is None else g.nan_to_num(0.0, 0.0, 0.0) for g in group]
                steps.append(self._step_group(index, group))
        with fixed_parameters():
            wanted = [next(step) for step in steps]
        numbers = iter(read([*flags, *(value for scalars in wanted for value in scalars)]))
        if not all(islice(numbers, len(flags))):
            self._reject("the gradient is not finite (NaN or infinite). Check the loss at the current draws")
            return
        sizes = [_finish(s, list(islice(numbers, len(w)))) for s, w in zip(steps, wanted, strict=True)]
        if sizes:
            self.step_size = sum(size or 0.0 for size in sizes) / len(sizes)
        if None in sizes:
            self._reject("the parameters would not have been valid. If this lasts, lower lr or use float64")

    def _reject(self, reason: str) -> None:
        self.rejected_steps += 1
        # Five frames up, past torch's wrapper of `step`, is the caller.
        warnings.warn(f"{type(self).__name__} skipped a step: {reason}.", RejectedStepWarning, stacklevel=5)

    def _report(self) -> dict[str, Any]:
        return {"step_size": self.step_size, "rejected_steps": self.rejected_steps}

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), **self._report()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.step_size = state_dict.get("step_size", 0.0)
        self.rejected_steps = state_dict.get("rejected_steps", 0)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **self._report()}


def _finish(step: Step, numbers: list[float]) -> float | None:
    """Sends a `Step` the numbers that it asked for, and returns its step size."""
    try:
        step.send(numbers)
    except StopIteration as end:
        return end.value
    raise RuntimeError("A step may yield only once.")


def _gradient(parameter: Tensor, group: Group) -> Tensor | None:
    """The gradient of what is to be minimised, dense."""
    gradient = parameter.grad
    if gradient is None:
        return None
    if gradient.is_sparse:
        gradient = gradient.to_dense()
    return -gradient if group["maximize"] else gradient


def check_number(name: str, value: Any, *, zero_allowed: bool = False) -> None:
    """Refuses a setting that is not a finite, positive number."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero_allowed):
        least = "at least 0" if zero_allowed else "above 0"
        raise ValueError(f"{name} must be finite and {least}, but is {value}.")
