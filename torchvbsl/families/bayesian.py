"""A wrapper that puts a Gaussian distribution over the weights of any network."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchvbsl.devices import Scalar
from torchvbsl.families.diagonal import DiagonalGaussian
from torchvbsl.families.recomputation import RecomputationGuard

Part = nn.Module | nn.Parameter | str


_WIDEST = 0.08
_WIDEST_OUTPUT = 0.6
"""The largest sd of the noise that a layer's weights may add to an output, for inputs of size 1."""
_FIRST_SHARE = 0.125


class NetworkWeights(DiagonalGaussian):
    """A diagonal Gaussian whose sds start small, and stay within `max_scale`, `[dim]`.

    Unbounded, most sds grow to the prior's, and their noise drowns what the other weights have learnt.
    """

    holds_network = True
    least_inverse: Tensor

    def __init__(self, loc: Tensor, max_scale: Tensor, scale: Tensor | None = None) -> None:
        """A starting `scale` is given only for a linear model, which then takes the ordinary steps."""
        super().__init__(len(loc), loc, _FIRST_SHARE * max_scale if scale is None else scale, dtype=loc.dtype)
        self.holds_network = scale is None
        self.register_buffer("least_inverse", max_scale.reciprocal())

    def moved(self, direction: Sequence[Tensor], step_size: Scalar) -> list[Tensor]:
        loc, inverse_scale = super().moved(direction, step_size)
        return [loc, inverse_scale.maximum(self.least_inverse)]


class Bayesian(nn.Module):
    """A network whose weights are drawn from `q`, a diagonal Gaussian that starts at their present values.

    The network is shared, not copied: its buffers, such as batch norm's, and its other weights still train.
    Its own copies of the chosen weights are left as they were, until `export_means`.

    Args:
        net: Any module.
        parts: Modules or parameters of `net`, or their names. None: all that require a gradient.
        prior_scale: The sd of each weight's normal prior, whose mean is zero.
        max_scale: The largest sd of a weight. None: 0.08, and less in a wide layer. Sds start at an eighth
            of it. A single linear layer is a generalised linear model, whose sds may grow to `prior_scale`.
    """

    def __init__(
        self,
        net: nn.Module,
        parts: Part | Iterable[Part] | None = None,
        *,
        prior_scale: float = 1.0,
        max_scale: float | None = None,
    ) -> None:
        super().__init__()
        for name, sd in {"prior_scale": prior_scale, "max_scale": max_scale}.items():
            if sd is not None and not 0 < sd < math.inf:
                raise ValueError(f"{name} is an sd and must be positive, but is {sd}.")
        chosen = _chosen(net, parts)
        self.net, self.prior_scale = net, prior_scale
        self._shapes = [weight.shape for weight in chosen]
        places = {id(weight): place for place, weight in enumerate(chosen)}
        # A tied weight has several names. A module that is used twice needs only one.
        self._places = {
            f"{prefix}.{name}".lstrip("."): places[id(weight)]
            for prefix, module in net.named_modules()
            for name, weight in module.named_parameters(recurse=False, remove_duplicate=False)
            if id(weight) in places
        }
        loc = torch.cat([weight.detach().flatten() for weight in chosen])
        loc = loc.to(torch.promote_types(loc.dtype, torch.float32))  # Half precision would lose the steps.
        widest = [max_scale or min(_WIDEST, _WIDEST_OUTPUT / math.prod(s[1:]) ** 0.5) for s in self._shapes]
        sizes = torch.tensor([shape.numel() for shape in self._shapes], device=loc.device)
        limit = loc.new_tensor(widest).repeat_interleave(sizes)
        layers = sum(next(module.parameters(False), None) is not None for module in net.modules())
        if max_scale is None and layers == 1 and any(isinstance(m, nn.Linear) for m in net.modules()):
            self.q = NetworkWeights(loc, torch.full_like(loc, prior_scale), limit.clamp_max(prior_scale))
        else:
            self.q = NetworkWeights(loc, limit)

    def forward(self, *inputs: Any, draws: int | None = None, **options: Any) -> Any:
        """Runs the network at one draw of the weights, or at `draws` of them along a new first axis."""
        if draws is None:
            weights = self.q.loc + torch.randn_like(self.q.loc) / self.q.inverse_scale
            return self._call(self.named(weights), inputs, options)
        if draws < 1:
            raise ValueError(f"draws must be at least 1, but is {draws}.")
        return _stacked([self.forward(*inputs, **options) for _ in range(draws)])

    def kl(self) -> Tensor:
        """The KL divergence `KL(q || prior)`. Add it to the loss of the whole data set."""
        precision = (self.q.inverse_scale * self.prior_scale).square()
        spread = (precision.reciprocal() + precision.log()).sum() - self.q.dim
        return (spread + self.q.loc @ self.q.loc / self.prior_scale**2) / 2

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        """Splits flat weights `[dim]`, such as `q.loc`, into a dict for `load_state_dict(strict=False)`."""
        pieces, found = weights.split([shape.numel() for shape in self._shapes]), {}
        for name, place in self._places.items():
            path, _, attribute = name.rpartition(".")
            layer = self.net.get_submodule(path)
            own = getattr(layer, attribute)
            found[name] = pieces[place].view(self._shapes[place]).to(own.dtype)
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                found[name] = found[name].clone()  # `max_norm` rescales rows in place.
                if layer.padding_idx is not None:
                    found[name][layer.padding_idx] = own.detach()[layer.padding_idx]
        return found

    def export_means(self) -> nn.Module:
        """Writes the weights' means into `net`, and returns it: an ordinary network, to save or to serve."""
        self.net.load_state_dict(self.named(self.q.loc.detach()), strict=False)
        return self.net

    def _call(self, weights: dict[str, Tensor], inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
        with ExitStack() as stack:
            if torch.is_grad_enabled() and not torch.compiler.is_compiling():
                stack.enter_context(RecomputationGuard(weights))
            for layer in (self.net.get_submodule(name.rpartition(".")[0]) for name in weights):
                if getattr(layer, "sparse", False) is True:  # The gradient of `q` is dense in any case.
                    stack.enter_context(patch.object(layer, "sparse", False))
            return functional_call(self.net, weights, inputs, options, tie_weights=False)


def _chosen(net: nn.Module, parts: Part | Iterable[Part] | None) -> list[nn.Parameter]:
    """The parameters of `net` that `parts` selects, in the network's order."""
    known: dict[str, Any] = dict(net.named_modules(remove_duplicate=False)) | dict(
        net.named_parameters(remove_duplicate=False)
    )
    wanted: set[int] = set()
    for part in [net] if parts is None else [parts] if isinstance(parts, nn.Module | Tensor | str) else parts:
        if isinstance(part, str) and part not in known:
            raise ValueError(
                f"The network has no part {part!r}. Its modules are: {', '.join(dict(net.named_children()))}."
            )
        found = known[part] if isinstance(part, str) else part
        wanted |= (
            {id(found)}
            if isinstance(found, Tensor)
            else {id(w) for w in found.parameters() if w.requires_grad}
        )
    chosen = [weight for weight in net.parameters() if id(weight) in wanted]
    if not chosen or len(chosen) < len(wanted):
        raise ValueError("The parts must be the network's own, and hold weights that require a gradient.")
    return chosen


def _stacked(outputs: list[Any]) -> Any:
    first = outputs[0]
    if isinstance(first, dict):
        return {key: _stacked([output[key] for output in outputs]) for key in first}
    if isinstance(first, tuple | list):
        return tuple(_stacked(list(parts)) for parts in zip(*outputs, strict=True))
    return torch.stack(outputs) if isinstance(first, Tensor) else outputs
