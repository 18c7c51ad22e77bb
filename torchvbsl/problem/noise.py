"""Noise that the user states: the distribution of the observation, given the simulator's clean output."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchvbsl.data.arrays import as_numbers
from torchvbsl.data.forms import Form, fields, is_plain, is_table, leaves
from torchvbsl.priors.layout import Layout
from torchvbsl.priors.prior import Prior
from torchvbsl.problem.densities import has_moving_edge, log_prob_with_gaps, refuse_outside_support
from torchvbsl.simulation.placement import call_placed, first_working, placements_for
from torchvbsl.simulation.seeds import globals_preserved, seed_globals

Part = tuple[Distribution, Tensor | slice]
"""One distribution, and the entries of a flat data set that it describes."""


class Noise:
    """The stated noise, given `[B, ...]` clean outputs and `[B, p]` parameters. Data are `[B, size]`."""

    def __init__(self, given: Any, layout: Layout, observed: Any) -> None:
        """`given` is the `noise` argument of `fit`, and `layout` is the prior's."""
        if isinstance(given, Distribution) or hasattr(given, "rvs"):
            raise TypeError(
                "noise must be an sd, or a function of the simulator's output that returns a distribution, "
                "such as lambda clean: Normal(clean, 0.1)."
            )
        self.form, self._layout = Form(observed), layout
        self.given: Any = given if callable(given) else _gaussian_sds(given, self.form)
        """The user's function, or the sd of each entry."""
        self.names = _parameters_of(given, layout) if callable(given) else []
        self.simulator_layout, self.columns = layout.without(self.names)
        if not self.columns:
            raise ValueError(f"noise takes {', '.join(self.names)}, which leaves the simulator no parameter.")
        self._calling: tuple[Any, ...] | None = None

    def log_prob(self, data: Tensor, clean: Tensor, theta: Tensor) -> Tensor:
        """The `[B]` log density of `[B or 1, size]` data. NaN is a gap, and undefined noise gives -∞."""
        with _unvalidated():
            return self._log_prob(self._parts(clean, theta), data, len(clean)).to(clean)

    def sample(self, clean: Tensor, theta: Tensor, seed: int) -> Tensor:
        """Draws `[B, size]` data. A row is NaN if its simulation failed, or if its noise is undefined."""
        data, valid = (
            clean.new_full((len(clean), self.form.size), math.nan),
            clean.flatten(1).isfinite().all(1),
        )
        with globals_preserved(clean.device):
            seed_globals(seed, clean.device)
            if valid.any():
                data[valid] = self._sample(clean[valid], theta[valid])
        return data

    def check(self, data: Tensor, clean: Tensor, theta: Tensor) -> bool:
        """Refuses noise that cannot describe the `[size]` data. Returns whether it is smooth in `clean`.

        That means that its log density has a gradient in `clean` that is not all zero, and no moving bound.
        """
        with _unvalidated(), torch.enable_grad():
            # With a count unlike every axis, a parameter that lacks an axis cannot broadcast by accident.
            sizes = {*clean.shape[1:], *itertools.chain(*self.form.shapes.values())}
            count = next(count for count in itertools.count(max(3, len(clean))) if count not in sizes)
            picks = torch.arange(count, device=clean.device) % len(clean)
            clean = clean[picks].requires_grad_()
            parts = self._parts(clean, theta[picks])
            for distribution, entries in parts:
                refuse_outside_support(distribution, data[entries])
            total = self._log_prob(parts, data[None], count).nan_to_num(0.0, 0.0, 0.0).sum()
            if not total.requires_grad or any(has_moving_edge(distribution) for distribution, _ in parts):
                return False
            (slopes,) = torch.autograd.grad(total, clean, materialize_grads=True)
            return bool(slopes.nan_to_num().any())

    def _sample(self, clean: Tensor, theta: Tensor) -> Tensor:
        """Draws data, and halves a batch that raises, so that only rows with invalid arguments are NaN."""
        data = clean.new_full((len(clean), self.form.size), math.nan)
        try:
            for distribution, entries in self._parts(clean, theta):
                data[:, entries] = distribution.sample().reshape(len(clean), -1).to(data)
        except (ValueError, RuntimeError):
            if len(clean) > 1:
                return torch.cat(list(map(self._sample, clean.chunk(2), theta.chunk(2))))
        return data

    def _log_prob(self, parts: list[Part], data: Tensor, count: int) -> Tensor:
        terms = [log_prob_with_gaps(distribution, data[:, entries]) for distribution, entries in parts]
        return torch.stack(terms).sum(0).nan_to_num(-math.inf, -math.inf, -math.inf)

    def _parts(self, clean: Tensor, theta: Tensor) -> list[Part]:
        """The noise's distributions, each with the entries that it describes.

        The first call finds the form of input, the dtype and the device in which the user's function works.
        """
        if not callable(self.given):
            if clean[0].numel() != self.form.size:
                raise ValueError(
                    f"observed has shape {self.form.shape}, but the simulator returns data sets of shape "
                    f"{tuple(clean.shape[1:])}. Return what was observed, or pass a function as noise."
                )
            return [(Normal(clean.flatten(1), self.given.flatten().to(clean), False), slice(None))]
        if self._calling is not None:
            return self._call(clean, theta, *self._calling)

        def attempt(calling: Any) -> list[Part]:
            parts = self._call(clean, theta, *calling)
            self._log_prob(parts, clean.new_ones(1, self.form.size), len(clean))
            self._calling = calling
            return parts

        observed = self.form.observed
        by_name = [False] if fields(observed) is None else [not is_table(observed), is_table(observed)]
        ways: Any = itertools.product(by_name, placements_for(clean.device), (torch.float64, torch.float32))
        try:
            with _unvalidated():
                return first_working(attempt, list(ways))
        except Exception as error:
            error.add_note(
                f"noise raised this for an output of shape {tuple(clean.shape)}. Each of its parameters is "
                f"[{len(clean)}], and needs an axis for each of the data's, as in sigma[:, None]."
            )
            raise

    def _call(self, clean: Tensor, theta: Tensor, by_name: bool, placement: Any, dtype: Any) -> list[Part]:
        def call(values: Tensor) -> Any:
            known = self._layout.batch(theta.to(values)) if self.names else {}
            output = self.form.by_name(values) if by_name else values
            return self.given(output, **{name: known[name] for name in self.names})

        returned = call_placed(call, clean.to(dtype, copy=True), placement)
        if isinstance(returned, Distribution):
            return [(_fitting(returned, (len(clean), *self.form.shape), "the observed data"), slice(None))]
        found, places = dict(_distributions(self.form.observed, returned, "")), self.form.places()
        return [
            (_fitting(found[name], (len(clean), *shape), name), places[name].to(clean.device))
            for name, shape in self.form.shapes.items()
        ]


def simulator_names(prior: Prior, noise: Any) -> list[str]:
    """The names of the parameters that the simulator gets: all that the `noise` function does not take."""
    _, columns = prior.layout.without(_parameters_of(noise, prior.layout) if callable(noise) else [])
    return [prior.map.names[column] for column in columns]


def _parameters_of(function: Callable[..., Any], layout: Layout) -> list[str]:
    """The prior's names among the function's arguments after the first."""
    known, names = [*layout.shapes, *layout.fixed], []
    for argument in list(inspect.signature(getattr(function, "forward", function)).parameters.values())[1:]:
        if argument.name in known:
            names.append(argument.name)
        elif argument.default is argument.empty and argument.kind not in (
            argument.VAR_KEYWORD,
            argument.VAR_POSITIONAL,
        ):
            raise ValueError(
                f"noise takes {argument.name!r}, but the prior has only: {', '.join(known)}. "
                "Give the prior as a dict, with a distribution or a value under that name."
            )
    return names


def _gaussian_sds(given: Any, form: Form) -> Tensor:
    """The sd of each entry, in the form's shape. Sds with labels are matched to the data by them."""
    sds = torch.empty(form.size, dtype=torch.float64, device="cpu")
    if is_plain(given):
        pieces = [(as_numbers(given, "noise"), torch.arange(form.size, device="cpu").view(form.shape))]
    else:
        places = form.places()
        pieces = [
            (sd, places[name].view(form.shapes[name])) for name, sd in leaves(form.observed, given).items()
        ]
    for sd, entries in pieces:
        try:
            sds[entries] = (
                sd.cpu().double().reshape(entries.shape if sd.numel() == entries.numel() else sd.shape)
            )
        except RuntimeError:
            raise ValueError(
                f"noise has shape {tuple(sd.shape)}, but the observed data have shape {tuple(entries.shape)}."
            ) from None
    sds = sds.masked_fill(form.numbers(form.observed).isnan().flatten().cpu() & ~(sds > 0), 1.0)
    if not (sds.isfinite() & (sds > 0)).all():
        raise ValueError(
            f"noise must be a positive and finite sd, not {float(sds[~(sds > 0) | sds.isinf()][0])}."
        )
    return sds.view(form.shape)


def _distributions(observed: Any, returned: Any, name: str) -> Iterator[tuple[str, Distribution]]:
    """The distribution of each field of the observed data, under the name that `Form` gives the field."""
    parts = fields(observed)
    if parts is None or not isinstance(returned, Mapping | tuple):
        if not isinstance(returned, Distribution) or parts is not None:
            wanted = (
                "a torch distribution" if parts is None else "a dict with a torch distribution for each name"
            )
            raise TypeError(f"noise must return {wanted}, not {type(returned).__name__}.")
        yield name, returned
        return
    returned = dict(enumerate(returned)) if isinstance(returned, tuple) else returned
    for key, part in parts.items():
        if key not in returned:
            raise ValueError(f"noise returns no distribution for {key!r}, which the observed data have.")
        yield from _distributions(part, returned[key], f"{name}.{key}" if name else str(key))


def _fitting(distribution: Distribution, shape: tuple[int, ...], name: str) -> Distribution:
    """The distribution, checked to have this `shape`. One that lacks the batch axis is expanded along it."""
    own = (*distribution.batch_shape, *distribution.event_shape)
    if own[:1] == shape[:1] and [n for n in own[1:] if n != 1] == [n for n in shape[1:] if n != 1]:
        return distribution
    if own == shape[1:]:
        return distribution.expand(torch.Size([shape[0], *distribution.batch_shape]))
    raise ValueError(f"noise returned a distribution of shape {own}, where {name} need the shape {shape}.")


@contextmanager
def _unvalidated() -> Iterator[None]:
    """Within this context, a distribution gives NaN for arguments that it would refuse."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
