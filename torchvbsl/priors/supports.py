"""The support of a distribution, and a log density that is -∞ outside it, where torch's may be any number."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Transform, constraints

_DEFINING = ("sample", "rsample", "log_prob", "support")


def is_stock(distribution: Distribution, kind: type[Distribution]) -> bool:
    """Whether the distribution is a `kind` whose sampling, density and support no subclass has changed."""
    return isinstance(distribution, kind) and all(
        getattr(type(distribution), name) is getattr(kind, name) and name not in vars(distribution)
        for name in _DEFINING
    )


def stated_support(distribution: Distribution) -> Any:
    """The distribution's constraint, without wrappers such as `independent`. The default is the real line."""
    try:
        support: Any = distribution.support
    except NotImplementedError:
        support = None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return constraints.real if support is None or constraints.is_dependent(support) else support


def limits(distribution: Distribution, like: Tensor) -> Tensor | None:
    """The lower and upper bounds, `[2, *like.shape]` for a draw `like`. None if the support is no box."""
    d: Any = distribution
    if is_stock(d, dist.Independent):
        return limits(d.base_dist, like)
    if is_stock(d, dist.MixtureSameFamily):
        axis, parts = -1 - len(d.event_shape), d.component_distribution
        ends = limits(parts, like.unsqueeze(axis).repeat_interleave(parts.batch_shape[-1], axis))
        return None if ends is None else torch.stack([ends[0].amin(axis), ends[1].amax(axis)])
    if is_stock(d, dist.TransformedDistribution) and (ends := limits(d.base_dist, like)) is not None:
        return pushed(ends, d.transforms)
    support = stated_support(d)
    if is_stock(d, dist.VonMises):  # It states the whole line as its support, where it is improper.
        support = constraints.interval(-math.pi, math.pi)
    if support is constraints.boolean:
        support = constraints.unit_interval
    if support is not constraints.real and not {"lower_bound", "upper_bound"} & set(vars(support)):
        return None
    bounds = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return torch.stack(
        [torch.as_tensor(b, dtype=like.dtype, device=like.device).expand_as(like) for b in bounds]
    )


def pushed(ends: Tensor, transforms: Sequence[Transform]) -> Tensor:
    """The bounds `[2, ...]` of the transforms' output, from those of their input."""
    for transform in (piece for whole in transforms for piece in flattened(whole)):
        shape = transform.forward_shape(ends.shape)
        unit = ends.new_tensor([0.0, 1.0]).view(2, *[1] * (len(shape) - 1)).expand(shape)
        line = (unit - 0.5) * math.inf
        if isinstance(transform, dist.StickBreakingTransform):
            ends = unit
        elif isinstance(transform, dist.SigmoidTransform):
            ends = ends.sigmoid()  # The transform itself clips short of the true limits.
        elif transform.codomain.event_dim == 0 or isinstance(transform, dist.AffineTransform):
            ends = transform(ends)
            ends = ends.sort(0).values.where(~ends.isnan().any(0), line)
        else:
            ends = line
    return ends


def flattened(transform: Transform) -> list[Transform]:
    if isinstance(transform, dist.ComposeTransform):
        return [piece for part in transform.parts for piece in flattened(part)]
    if isinstance(transform, dist.IndependentTransform):
        return flattened(transform.base_transform)
    return [transform]


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """The distribution's `log_prob`, but minus infinity outside its support."""
    d: Any = distribution
    if is_stock(d, dist.MixtureSameFamily):
        parts = d.component_distribution
        axis = -1 - len(d.event_shape)
        each = log_density(parts, value.unsqueeze(axis).repeat_interleave(parts.batch_shape[-1], axis))
        return (each + d.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    values, ends = d.log_prob(value), limits(d, value)
    inside = stated_support(d).check(value) if ends is None else (value >= ends[0]) & (value <= ends[1])
    values = values.reshape(len(value), -1).sum(1) if inside.numel() < values.numel() else values
    return values.where(inside.reshape(*values.shape, -1).all(-1) & ~values.isnan(), -math.inf)
