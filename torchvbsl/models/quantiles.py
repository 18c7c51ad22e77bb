"""Sample quantiles in plain torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvbsl.devices import constant


def quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """The `[B, levels]` type 7 quantiles of `[B, n]` values, skipping NaN.

    Type 7 interpolates linearly between order statistics, as R does. `torch.nanquantile` refuses large input.
    """
    ordered = values.sort(-1).values  # NaN sorts last.
    last = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0)
    position = last * constant(levels, values.device, values.dtype)
    below = position.long()
    lower, upper = ordered.gather(-1, below), ordered.gather(-1, torch.minimum(below + 1, last))
    return lower + (position - below) * (upper - lower)
