"""The map from θ's columns to the names that the prior gave them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """The names and shapes of the parameters, with the fixed values that are passed beside them."""

    shapes: dict[str, tuple[int, ...]]
    """The shape of each name's value, in the order of the columns."""
    whole: list[str] = field(default_factory=list)
    """The names whose values are whole numbers."""
    fixed: dict[str, Any] = field(default_factory=dict)
    """The prior's fixed values, with arrays held as tensors."""
    covariates: dict[str, Tensor] = field(default_factory=dict)
    """Each covariate's `[G, ...]` values, one for each group. The rows of a batch take the groups in turn."""

    def without(self, names: list[str]) -> tuple["Layout", list[int]]:
        """The layout of all other names, and their columns."""
        owners = [name for name, shape in self.shapes.items() for _ in range(int(np.prod(shape)))]
        shapes, fixed = (
            {k: v for k, v in part.items() if k not in names} for part in (self.shapes, self.fixed)
        )
        others = Layout(shapes, [name for name in self.whole if name not in names], fixed)
        return others, [column for column, name in enumerate(owners) if name not in names]

    def batch(self, theta: Tensor) -> dict[str, Any]:
        """Splits `[B, p]` parameters into a `[B, ...]` tensor for each name, and adds the fixed values."""
        pieces = theta.split([int(np.prod(shape)) for shape in self.shapes.values()], 1)
        values = {
            name: piece.reshape(-1, *self.shapes[name])
            for name, piece in zip(self.shapes, pieces, strict=True)
        }
        return values | self.fixed_batch(theta)

    def fixed_batch(self, like: Tensor) -> dict[str, Any]:
        """The fixed values and the covariates, with a row for each row of `like`."""

        def repeated(value: Any) -> Tensor:
            one = torch.as_tensor(value, dtype=like.dtype, device=like.device)
            return one.expand(len(like), *one.shape).clone()

        values = {name: v if isinstance(v, str | None) else repeated(v) for name, v in self.fixed.items()}
        for name, each in self.covariates.items():
            values[name] = each.to(like)[torch.arange(len(like), device=like.device) % len(each)]
        return values

    def one(self, theta: NDArray[np.float64]) -> dict[str, Any]:
        """Splits `[p]` parameters into a number or an array for each name, and adds the fixed values."""
        values, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + int(np.prod(shape))
            value = theta[start:stop].reshape(shape).astype(np.int64 if name in self.whole else np.float64)
            values[name], start = value if shape else value.item(), stop
        return values | {
            name: v.numpy().copy() if isinstance(v, Tensor) else v for name, v in self.fixed.items()
        }
