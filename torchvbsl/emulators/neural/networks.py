"""Several small networks that run as one batched product."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchvbsl.emulators.tensors import TensorModule

MEMBERS = 4


class Networks(TensorModule):
    """Residual perceptrons beside a linear map, `[MEMBERS, inputs, B]` to `[MEMBERS, outputs, B]`.

    The batch is the last axis, since vector instructions gain nothing along a few features.
    """

    def __init__(self, inputs: int, outputs: int, width: int, generator: torch.Generator) -> None:
        super().__init__()

        def normal(rows: int, columns: int, sd: float) -> nn.Parameter:
            return nn.Parameter(sd * standard_normals((MEMBERS, rows, columns), generator))

        self.first, self.second, self.third = (normal(width, n, n**-0.5) for n in (inputs, width, width))
        self.first_bias, self.second_bias, self.third_bias = (normal(width, 1, sd) for sd in (0.5, 0.1, 0.1))
        self.head, self.offset = normal(outputs, width, 0.03 * width**-0.5), normal(outputs, 1, 0.0)
        self.linear = normal(outputs, inputs, 0.0)

    def forward(self, x: Tensor) -> Tensor:
        hidden = silu(self.first_bias.baddbmm(self.first, x))
        hidden = silu(self.second_bias.baddbmm(self.second, hidden)).add_(hidden)
        hidden = silu(self.third_bias.baddbmm(self.third, hidden)).add_(hidden)
        return self.offset.baddbmm(self.head, hidden).baddbmm_(self.linear, x)


class Autoregressive(Networks):
    """Networks from `inputs` values and `d` summaries to two blocks of `d` outputs.

    Output `j` of each block sees only the summaries before `j`. Training leaves a weight at zero where the
    buffer of its name with `_mask` is zero.
    """

    def __init__(self, inputs: int, dim: int, width: int, generator: torch.Generator) -> None:
        super().__init__(inputs + dim, 2 * dim, width, generator)
        # The masks follow Germain and others (2015): a unit's degree is how many summaries it may see.
        given = (torch.arange(inputs + dim, device="cpu") - inputs + 1).clamp_min(0)
        hidden = 1 + torch.arange(width, device="cpu") * (dim - 1) // width
        made = torch.arange(dim, device="cpu").repeat(2)
        links = {"first": (hidden, given), "second": (hidden, hidden), "third": (hidden, hidden)}
        for name, (to, of) in (links | {"head": (made, hidden), "linear": (made, given)}).items():
            mask = (to[:, None] >= of).float()
            getattr(self, name).detach().mul_(mask)
            self.register_buffer(f"{name}_mask", mask)


def standard_normals(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def uniforms(like: Tensor, generator: torch.Generator) -> Tensor:
    """Uniform draws from a generator on the CPU, in the shape, dtype and device of `like`."""
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def for_members(values: Tensor) -> Tensor:
    """The same values for every member, with features first: `[..., F]` to `[MEMBERS, F, ...]`."""
    values = values.movedim(-1, 0).contiguous()
    return values.expand(MEMBERS, *values.shape)
