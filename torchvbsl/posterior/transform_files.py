"""A parameter map as plain data, so that a posterior opens without the prior's code."""

import inspect
from typing import Any

from torch import distributions as dist
from torch.distributions import Transform

from torchvbsl.priors.copies import InverseTransform, converted
from torchvbsl.priors.parameter_map import Block, ParameterMap
from torchvbsl.priors.supports import flattened
from torchvbsl.priors.transforms import TRANSFORMS
from torchvbsl.priors.warp import Warp

_STORABLE = {
    kind.__name__: kind
    for kind in (
        dist.AffineTransform,
        dist.ExpTransform,
        dist.PowerTransform,
        dist.SigmoidTransform,
        dist.SoftplusTransform,
        dist.StickBreakingTransform,
        dist.TanhTransform,
        *TRANSFORMS,
    )
}


class NotStorable(Exception):
    """A transform or distribution exists only as code, so it cannot be saved. The message is its name."""


def on_cpu(mapping: ParameterMap) -> ParameterMap:
    blocks = [Block(b.unconstrained_size, b.size, converted(b.transforms, "cpu")) for b in mapping.blocks]
    tensors = (t.cpu() for t in (mapping.loc, mapping.scale, mapping.lower, mapping.upper))
    warp = None if mapping.warp is None else Warp(*(t.cpu() for t in mapping.warp if t is not None))
    whole = None if mapping.whole is None else mapping.whole.cpu()
    return ParameterMap(list(mapping.names), blocks, *tensors, mapping.dtype, warp, whole)  # type: ignore[call-arg, arg-type]


def encode_map(mapping: ParameterMap) -> dict[str, Any]:
    blocks = [
        {"free_size": b.unconstrained_size, "size": b.size, "transforms": [_encode(t) for t in b.transforms]}
        for b in mapping.blocks
    ]
    return {**vars(mapping), "blocks": blocks, "warp": mapping.warp and list(mapping.warp)}


def decode_map(content: dict[str, Any]) -> ParameterMap:
    blocks = [
        Block(b["free_size"], b["size"], [_decode(t) for t in b["transforms"]]) for b in content["blocks"]
    ]
    warp = content.get("warp")  # Files of version 1 have no warp.
    return ParameterMap(**{**content, "blocks": blocks, "warp": warp and Warp(*warp)})


def _encode(transform: Transform) -> dict[str, Any]:
    kind = type(transform)
    if isinstance(transform, InverseTransform):
        return {"kind": "inverse", "of": _encode(transform.inv)}
    if kind is dist.StackTransform and transform.dim == -1:  # type: ignore[attr-defined]
        parts = [[_encode(piece) for piece in flattened(part)] for part in transform.transforms]  # type: ignore[attr-defined]
        return {"kind": "stack", "of": parts}
    if _STORABLE.get(kind.__name__) is not kind:
        raise NotStorable(kind.__name__)
    names = [name for name in inspect.signature(kind).parameters if name != "cache_size"]
    arguments = {name: getattr(transform, name) for name in names}
    # NumPy scalars would be stored as pickled objects.
    plain = {k: v.item() if type(v).__module__ == "numpy" else v for k, v in arguments.items()}
    return {"kind": kind.__name__, "arguments": plain}


def _decode(content: dict[str, Any]) -> Transform:
    if content["kind"] == "inverse":
        return _decode(content["of"]).inv
    if content["kind"] == "stack":
        return dist.StackTransform(
            [dist.ComposeTransform(list(map(_decode, part))) for part in content["of"]], -1
        )
    return _STORABLE[content["kind"]](**content["arguments"])
