"""The network of a factor. θ and the context pass through separate deep networks and meet in one layer.

So the many factors of a data set cost little at each θ.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchvbsl.emulators.neural.networks import MEMBERS, Networks, standard_normals
from torchvbsl.emulators.structures.baseline import Baseline
from torchvbsl.emulators.structures.columns import Column
from torchvbsl.emulators.structures.encoder import Encoder
from torchvbsl.emulators.tensors import TensorModule, module_list

_WIDTH = 32
_JOINT = 24
_SLOPE_GAIN = 0.3
_CONTEXT_GAIN = 0.2
"""The first weights of the context start this small, since most of its features usually say nothing."""
_FIRST_LOGIT = 1.0
"""A mixture starts with most weight on its first component, a standard normal."""


class FactorNetwork(TensorModule):
    """A network of θ, which all columns share, and a `ChannelNetwork` for each column."""

    def __init__(
        self, encoder: Encoder, inputs: int, dim: int, examples: int, generator: torch.Generator
    ) -> None:
        """The network sees `inputs` functions of `dim` parameters, and has about `examples` examples."""
        super().__init__()
        shapes = list(zip(encoder.context_sizes, encoder.regressors, encoder.columns, strict=True))
        self.channels = module_list(
            ChannelNetwork(size, column, Baseline(inputs, dim, size, parts, examples), generator)
            for size, parts, column in shapes
        )
        self._sizes = [_JOINT + column.size + 2 * size for size, _, column in shapes]
        self.theta = Networks(inputs, sum(self._sizes), _WIDTH, generator)
        for part in self.theta.linear.data.split(self._sizes, 1):
            part[:, :_JOINT] = 0.5 * standard_normals((MEMBERS, _JOINT, inputs), generator) / inputs**0.5

    def of_theta(self, z: Tensor) -> list[Tensor]:
        """What each channel needs of θ, from `[MEMBERS, inputs, ...]` inputs."""
        return self.theta(z.flatten(2)).unflatten(2, z.shape[2:]).split(self._sizes, 1)


class ChannelNetwork(TensorModule):
    """One column's joint layer, plus a level and log scale linear in the context, with slopes from θ."""

    def __init__(self, context: int, column: Column, baseline: Baseline, generator: torch.Generator) -> None:
        super().__init__()
        self._size, count, self.baseline = column.size, column.components, baseline
        self.context = Networks(context, 2 * _JOINT + column.size, _WIDTH if context > 1 else 1, generator)
        self.head = nn.Parameter(0.02 * standard_normals((MEMBERS, column.size, _JOINT), generator))
        linear, offset = self.context.linear.data, self.context.offset.data[:, :, 0]
        linear[:, :_JOINT] = standard_normals((MEMBERS, _JOINT, context), generator) * min(0.5, context**-0.5)
        offset[:, _JOINT : 2 * _JOINT] = 1
        linear *= _CONTEXT_GAIN
        self.context.first.data *= _CONTEXT_GAIN
        first = 2 * _JOINT + 2 + count
        offset[:, first + 1 : first + count] = torch.linspace(-1, 1, max(count - 1, 0), device="cpu")
        offset[:, first + count + 1 : first + 2 * count] = -0.5
        offset[:, first - count : first - count + bool(count)] = _FIRST_LOGIT

    def of_context(self, context: Tensor) -> Tensor:
        """What the joint layer needs of the `[MEMBERS, F, ...]` context."""
        return self.context(context.flatten(2)).unflatten(2, context.shape[2:])

    def with_baseline(self, of_theta: Tensor, z: Tensor) -> Tensor:
        """`of_theta` with the baseline at `[..., inputs]` added to the level's and the log scale's parts."""
        coefficients = self.baseline(z)
        mixed, leading, rest, slopes = of_theta.split(
            [_JOINT, 2, self._size - 2, 2 * coefficients.shape[2] - 2], 1
        )
        return torch.cat(
            [
                mixed,
                leading + coefficients[:, :, 0],
                rest,
                slopes + coefficients[:, :, 1:].flatten(1, 2) / _SLOPE_GAIN,
            ],
            1,
        )

    def forward(
        self, of_theta: Tensor, of_context: Tensor, context: Tensor, offset: Tensor | float = 0.0
    ) -> Tensor:
        """The column's outputs, for pairs `[MEMBERS, _, B]` or for the table of `[MEMBERS, _, G, B or N]`."""
        mixed, direct, slopes = of_theta.split([_JOINT, self._size, 2 * context.shape[1]], 1)
        slopes = _SLOPE_GAIN * slopes.unflatten(1, (2, -1))
        if of_theta.ndim == 3:
            linear = (slopes * context[:, None]).sum(2)
        else:
            linear = slopes.movedim(2, -1) @ context[0].transpose(0, 1)
            mixed, direct, of_context = mixed[..., None], direct[..., None], of_context[:, :, :, None]
        shift, gain, own = of_context.split([_JOINT, _JOINT, self._size], 1)
        hidden = silu(shift.addcmul(mixed, gain))
        outputs = (
            (direct + own).flatten(2).baddbmm(self.head, hidden.flatten(2)).unflatten(2, hidden.shape[2:])
        )
        outputs[:, :2] += linear + offset if isinstance(offset, Tensor) else linear
        return outputs
