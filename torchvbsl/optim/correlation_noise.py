"""Keeping the noise of many correlations from swamping the gradient of the means and scales.

With few draws, a variable whose gradient is large gets that noise in each of its correlations. All of them
add to its variance, which for a log scale makes its gradient larger still, and the fit diverges. So while
successive gradients disagree, correlations count for less, and no one variable may take over a step.
"""

from typing import Any

import torch
from torch import Tensor

from torchvbsl.devices import at_least, at_most, scalar
from torchvbsl.families import Family

# Up to this many variables the correlations are few, so they are not damped.
HARMLESS_DIM = 32


def damp_correlations(
    family: Family, direction: list[Tensor], earlier: dict[str, Any], widening: float = 1.0
) -> tuple[list[Tensor], dict[str, Any]]:
    """The damped direction, and the state for the next call: the unit vector of the correlations' part.

    `earlier` is the previous state. `widening` relaxes the damping, and grows from 1 as steps get smaller.
    """
    whitened = None if family.dim <= HARMLESS_DIM else family.whitened(direction)
    if whitened is None:
        return direction, {}
    shift, scale, between = whitened
    unit = (between / torch.linalg.vector_norm(between)).nan_to_num_()
    cosine = scalar((unit * earlier["heading"]).sum()) if "heading" in earlier else 0.0
    agreement = at_most(at_least(cosine, HARMLESS_DIM / (2 * family.dim)), 1 - 1e-9)
    is_square = between.shape[1] == family.dim
    # A few factors need long steps to grow from near zero, which are safe once the means have settled.
    power, most = (1, 1.0) if is_square else (3, widening**0.5)
    between = between * at_most(widening**power * agreement**2, most)
    squares = between.square()
    shares = (squares.sum(0) + squares.sum(1)) / 2 if is_square else squares.sum(1)
    clip = (widening**0.5 / (1 - agreement) * (shift.square() + scale.square() + shares).rsqrt()).clamp_(
        max=1.0
    )
    between *= torch.minimum(clip, clip[:, None]) if is_square else clip[:, None]
    state = {"heading": unit.to(next(family.parameters()).dtype)}
    return family.from_whitened(direction, clip * shift, clip * scale, between), state
