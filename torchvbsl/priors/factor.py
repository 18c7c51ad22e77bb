"""One distribution of the prior, taken apart into a base density and the transforms that follow it."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Transform, biject_to, constraints

from torchvbsl.priors.copies import converted
from torchvbsl.priors.foreign import as_torch
from torchvbsl.priors.parameter_map import Block, strictly_inside
from torchvbsl.priors.supports import flattened, is_stock, limits, log_density, pushed, stated_support
from torchvbsl.priors.transforms import BoundsTransform

MAX_PARAMETERS = 200
"""Past this many parameters, one step of a fit needs gigabytes."""
PROBES = 4096
Known = Mapping[str, Any]
"""The values of the earlier names, `[B, ...]` each."""


class PriorFactor:
    """One name's prior, from a distribution or a function from earlier names to one. All in float64.

    A whole number `k` is treated as continuous, with its probability spread evenly over `(k - 1/2, k + 1/2)`.
    """

    def __init__(
        self, given: Distribution | Callable[..., Any], label: str, device: torch.device, known: Known
    ) -> None:
        """`known` holds `PROBES` draws of the earlier names.

        A bound that varies among them is enforced by the density alone, and not by a transform.
        """
        self.label, self._device, own = label, device, list[Transform]()
        self._make = None if isinstance(given, Distribution) else given
        self.parents = [] if self._make is None else self._parents_of(self._make, known)
        if self._make is None:
            self.base, own = _unwrap(converted(given, device))
        else:
            self.base = self._given(known)
        stated = self.base.batch_shape + self.base.event_shape
        self._batched = bool(self.parents) and stated[:1] == (PROBES,)
        check_size(math.prod(stated[self._batched :]))
        draws = self._draw(PROBES, known)
        self._base_shape = self.shape = draws.shape[1:]
        for transform in own:
            self.shape = torch.Size(transform.forward_shape(self.shape))
        if len(self.shape) > 1 and math.prod(self.shape) != self.shape[-1]:
            raise ValueError(f"{label} has shape {tuple(self.shape)}. It must be over a scalar or a vector.")
        if not all(transform.bijective for transform in own):
            raise ValueError(f"{label} has a transform that is not one-to-one, so it has no usable density.")
        self.whole = stated_support(self.base).is_discrete
        ends = limits(self.base, draws)
        if self.whole and (own or ends is None or (draws != draws.round()).any()):
            raise ValueError(
                f"{label} is discrete, but not over single whole numbers. Give a distribution of an index, "
                "such as Categorical, and look the value up in the simulator."
            )
        to_support = self._to_support(ends)
        unconstrained_size = math.prod(to_support.inverse_shape(self._base_shape))
        self._to_base = Block(unconstrained_size, math.prod(self._base_shape), flattened(to_support))
        line = draws.new_tensor([[-math.inf], [math.inf]]).expand(2, unconstrained_size)
        self._base_bounds = pushed(line, self._to_base.transforms)
        transforms = self._to_base.transforms + [part for t in own for part in flattened(t)]
        self.block = Block(unconstrained_size, math.prod(self.shape), transforms)
        self.bounds = pushed(line, transforms)
        stock = type(self.base).__module__.startswith("torch.") and self._make is None
        self.plain = stock and not isinstance(self.base, dist.MixtureSameFamily)
        """Whether the base is one of torch's own fixed densities, and so is above zero within its bounds."""
        is_ours = type(self.base).__module__.startswith(("torch.", "torchvbsl."))
        self.normalised = is_ours and getattr(self.base, "normalised", True)
        self.wraps = not own and (is_stock(self.base, dist.VonMises) or getattr(self.base, "wraps", False))

    def log_prob(self, x: Tensor, known: Known) -> Tensor:
        """The log density of the block's input: `[B, unconstrained_size]` to `[B]`."""
        if not self._to_base.transforms:
            return self._base_log_prob(x, known)
        value = strictly_inside(self._to_base.forward(x), *self._base_bounds)
        return self._base_log_prob(value, known) + self._to_base.log_abs_det(x)

    def sample(self, count: int, known: Known) -> Tensor:
        """Draws of the block's input, from torch's global generator."""
        value = self._draw(count, known).reshape(count, -1)
        if self.whole:
            value = value + torch.rand_like(value) - 0.5
        return self._to_base.inverse(strictly_inside(value, *self._base_bounds))

    def value(self, x: Tensor) -> Tensor:
        """The `[B, *shape]` value in the user's units, from the block's input."""
        value = self.block.forward(x).reshape(len(x), *self.shape)
        return value.round() if self.whole else value

    def strays(self, known: Known) -> float:
        """The share of the distribution's own draws that lie outside its stated support."""
        value = self._draw(PROBES, known).reshape(PROBES, -1)
        slack = 1e-6 * value.abs()
        outside = (value < self._base_bounds[0] - slack) | (value > self._base_bounds[1] + slack)
        return float(outside.any(1).double().mean())

    def moments(self, dtype: torch.dtype, known: Known) -> tuple[Tensor, Tensor]:
        """The centre and covariance of the block's input: exact for a normal, else from quantiles."""
        size, base = self.block.unconstrained_size, self.base
        if self.plain and isinstance(base, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
            return base.mean.reshape(size), base.covariance_matrix.reshape(size, size)
        if self.plain and isinstance(base, dist.Normal):
            return base.mean.reshape(size), base.variance.reshape(size).diag()
        draws = self.sample(PROBES, known)
        # Much of a vague Gamma lies below the smallest float, where the simulator sees a single theta.
        theta = self.block.forward(draws).to(dtype)
        distinct = (strictly_inside(theta, *self.bounds) == theta).all(1)
        draws = draws[distinct] if distinct.sum() >= 32 else draws
        low, centre, high = draws.quantile(draws.new_tensor([0.15866, 0.5, 0.84134]), dim=0)
        return centre, ((high - low) / 2).square().diag()

    def _base_log_prob(self, value: Tensor, known: Known) -> Tensor:
        value = (value.round() if self.whole else value).reshape(-1, *self._base_shape)
        with _unvalidated():
            values = self.base.log_prob(value) if self.plain else log_density(self._given(known), value)
        return values.double().reshape(len(value), -1).sum(1)

    def _draw(self, count: int, known: Known) -> Tensor:
        try:
            with _unvalidated():
                draws = self._given(known).sample(() if self._batched else (count,))
        except NotImplementedError:
            raise ValueError(f"{self.label} has no `sample` method. It needs that and `log_prob`.") from None
        if draws.shape[:1] != (count,):
            raise ValueError(f"{self.label} gave shape {tuple(draws.shape)} when asked for {count} draws.")
        return draws.to(self._device, torch.float64)

    def _given(self, known: Known) -> Distribution:
        """The base distribution, given the values of the earlier names."""
        if self._make is None:
            return self.base
        try:
            with _unvalidated():
                made = _called(self._make, {name: known[name] for name in self.parents})
        except Exception as error:
            error.add_note(
                f"{self.label} raised this. It gets a batch, [B] for each scalar: for a vector, write "
                "for example Normal(mean[:, None].expand(-1, 20), sd[:, None])."
            )
            raise
        if not isinstance(made, Distribution):
            raise TypeError(f"{self.label} must return a distribution, not {type(made).__name__}.")
        return converted(made, self._device)

    def _parents_of(self, make: Callable[..., Any], known: Known) -> list[str]:
        parameters = inspect.signature(make).parameters
        required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
        if unknown := [name for name in required if name not in known]:
            raise ValueError(
                f"{self.label} is a function of {unknown[0]!r}, but the names before it are: "
                f"{', '.join(known) or 'none'}. A distribution needs its arguments, as in Normal(0.0, 1.0)."
            )
        return [name for name in parameters if name in known]

    def _to_support(self, ends: Tensor | None) -> Transform:
        """The bijection from the real line onto the base's support, by the bounds that all draws share."""
        if ends is None:
            try:
                return biject_to(stated_support(self.base))
            except NotImplementedError:
                return dist.identity_transform
        ends = ends.reshape(2, PROBES, -1)
        steady, line = (ends == ends[:, :1]).all(1), ends.new_tensor([[-math.inf], [math.inf]])
        lower, upper = ends[:, 0].where(steady, line) + self.whole * line.sign() / 2
        has_lower, has_upper = lower.isfinite(), upper.isfinite()
        if has_lower.all() and has_upper.all():
            return biject_to(constraints.interval(lower, upper))
        if has_upper.any() or has_lower.any() != has_lower.all():
            return BoundsTransform(lower, upper)
        return biject_to(constraints.greater_than(lower)) if has_lower.all() else dist.identity_transform


def _called(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """The function's result. One that cannot take tensors on a GPU, as scipy's cannot, gets host copies."""
    try:
        return as_torch(function(**arguments))
    except TypeError:
        away = {name: v.cpu() for name, v in arguments.items() if isinstance(v, Tensor) and not v.is_cpu}
        if not away:
            raise
    return as_torch(function(**arguments | away))


def check_size(size: int) -> None:
    if size == 0:
        raise ValueError("The prior is empty. Name at least one parameter.")
    if size > MAX_PARAMETERS:
        raise ValueError(f"The prior has {size:,} parameters; the limit is {MAX_PARAMETERS}.")


@contextmanager
def _unvalidated() -> Iterator[None]:
    """A context with float64 and no validation: a density is also asked about places where it is zero."""
    # The validation switch has no public getter.
    before, dtype = Distribution._validate_args, torch.get_default_dtype()
    Distribution.set_default_validate_args(False)
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
        torch.set_default_dtype(dtype)


def _unwrap(distribution: Any) -> tuple[Distribution, list[Transform]]:
    """The innermost base distribution, and the transforms that follow it, in order."""
    if is_stock(distribution, dist.Independent):
        return _unwrap(distribution.base_dist)
    if is_stock(distribution, dist.TransformedDistribution):
        base, transforms = _unwrap(distribution.base_dist)
        return base, transforms + list(distribution.transforms)
    return distribution, []
