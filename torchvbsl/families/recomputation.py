"""A guard against activation checkpointing around weights that were drawn for one forward pass."""

import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import torch.utils.checkpoint
from torch import Tensor
from torch.overrides import TorchFunctionMode


class RecomputationGuard(TorchFunctionMode):
    """Refuses any use of these weights inside `torch.utils.checkpoint`.

    The backward pass would compute that part again with the network's own weights, and get a wrong gradient.
    """

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self._names = {id(weight): name for name, weight in weights.items()}
        self._caller = id(sys._getframe(1))

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Sequence[Any] = (), options: Any = None
    ) -> Any:
        options = options or {}
        given = (one for part in (*arguments, *options.values()) for one in _items(part))
        if name := next((self._names[id(one)] for one in given if id(one) in self._names), None):
            frame: FrameType | None = sys._getframe(1)
            while frame is not None and id(frame) != self._caller:
                if frame.f_code.co_filename == torch.utils.checkpoint.__file__:
                    raise RuntimeError(
                        f"The Bayesian weight {name} is used inside torch.utils.checkpoint, which would give "
                        "a wrong gradient. Turn that off, choose `parts` outside it, or checkpoint the call "
                        "of the whole Bayesian module."
                    )
                frame = frame.f_back
        return function(*arguments, **options)


def _items(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else (value,)
