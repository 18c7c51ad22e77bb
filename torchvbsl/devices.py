"""Working with a GPU without waiting for it. Reading any of its values makes the host wait."""

import torch
from torch import Tensor


def possibly(flags: Tensor) -> bool:
    """Whether a flag may be set. On a GPU it does not look, so what it guards must be harmless if none is."""
    return not flags.is_cpu or bool(flags.any())


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`. Only a copy to the host has to wait."""
    return values.to(device, non_blocking=values.is_cpu)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the CPU, in float64, for one wait."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.detach().double() for tensor in tensors]
    flat = torch.cat([tensor.detach().double().flatten() for tensor in tensors]).cpu()
    pieces = flat.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]
