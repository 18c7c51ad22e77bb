"""A structure says which factors a data set has, and what each of them is conditioned on."""

import math

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule


class Structure(TensorModule):
    """The simplest structure: `P` positions that are independent given θ, each with `C` channels.

    Within a position, each channel depends on those before it. In the methods, `y` is `[n, P, C]`: data sets
    in soft units, with 0 where a value is absent.
    """

    given = 0
    """The number of leading channels that are known inputs, and so have no factor."""
    holds_failures = False
    """Whether a failed simulation has factors of its own."""
    components = 6
    """The number of components in the mixture that describes one value."""
    scale_regressors = 0
    """How many of the other features from `context` a value's log scale is regressed on."""

    def __init__(self, places: Tensor) -> None:
        """`places` is `[P, C]`: each value's column in the flat data, or -1 for a gap."""
        super().__init__()
        self.places = places
        self.available = places.new_zeros(len(places), 0, dtype=torch.bool)
        """`[P, F]`: which of the earlier values from `context` exist at each position."""
        self.emphasis = (places >= 0).any(1).float()
        """`[P]`: how often each position is trained on, relative to the others."""

    def values(self, data: Tensor) -> Tensor:
        """The data by position and channel, with NaN where a value is absent: `[n, d]` to `[n, P, C]`."""
        return data[:, self.places].masked_fill_(self.places < 0, math.nan)

    def blank(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, P, C]`: the values that a draw of data starts from."""
        return self.places.new_zeros(count, *self.places.shape, dtype=torch.float64)

    def flattened(self, values: Tensor, size: int) -> Tensor:
        """The inverse of `values`, for data of `size` columns."""
        present = self.places >= 0
        return values.new_full((len(values), size), math.nan).index_copy(
            1, self.places[present], values[:, present]
        )

    def context(self, y: Tensor, rows: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The `[N, F]` earlier values and `[N, E]` other features that `[N]` factors are conditioned on."""
        return y.new_zeros(len(rows), 0), y.new_zeros(len(rows), 0)

    def counted(self, y: Tensor) -> Tensor:
        """`[n, P]`: which factors are part of the likelihood. That may depend on a factor's context alone."""
        return torch.ones_like(y[:, :, 0], dtype=torch.bool)
