"""The user's prior, as a density over free coordinates."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchvbsl.problem.limits import MAX_PARAMETERS
from torchvbsl.problem.parameter_map import ParameterMap
from torchvbsl.problem.prior_factor import PriorFactor, tensors_in
from torchvbsl.problem.warp import Warp
from torchvbsl.simulation.seeds import globals_preserved, seed_globals


class Prior:
    """Accepts a distribution, or a dict from names (or tuples of names) to distributions."""

    def __init__(self, prior: Any, device: torch.device | str | None = None) -> None:
        entries = _entries(prior)
        names = [name for keys, _ in entries for name in keys]
        _check_size(len(names))
        if len(set(names)) < len(names):
            raise ValueError(f"The prior names a parameter twice: {names}.")
        tensors = [t for t in tensors_in([d for _, d in entries]) if t.is_floating_point()]
        self.device = _device(device, tensors)
        self._factors = [PriorFactor(d, f"The prior of {_label(keys)}", self.device) for keys, d in entries]
        double = any(t.dtype == torch.float64 for t in tensors)
        dtype = torch.float64 if double else torch.float32 if tensors else torch.get_default_dtype()
        with globals_preserved(self.device):
            seed_globals(0, self.device)  # the coordinates must not depend on the fit's seed
            centres, covariances = zip(*(factor.moments(dtype) for factor in self._factors), strict=True)
        loc, covariance = torch.cat(centres), torch.block_diag(*covariances)
        scale = covariance.diagonal().sqrt()
        if not (loc.isfinite().all() and scale.isfinite().all() and (scale > 0).all()):
            raise ValueError("The prior must be proper, with a finite spread above zero in each parameter.")
        self.scale_tril = torch.linalg.cholesky(covariance / scale.outer(scale))
        """With a zero mean, the Gaussian that stands for the prior in free coordinates."""
        lower, upper = (torch.cat(ends) for ends in zip(*(f.bounds for f in self._factors), strict=True))
        self.map = ParameterMap(names, [f.block for f in self._factors], loc, scale, lower, upper, dtype)
        self.has_holes = any(
            factor.has_holes(centre, covariance.diagonal().sqrt())
            for factor, centre, covariance in zip(self._factors, centres, covariances, strict=True)
        )
        """Whether the density is zero on part of its bounds' box, as between a mixture's components."""

    @property
    def dim(self) -> int:
        """The number of free coordinates: one fewer than the parameters for a simplex."""
        return len(self.map.loc)

    def log_prob(self, free: Tensor) -> Tensor:
        """`[B, dim]` to `[B]`, Jacobian included."""
        terms = [f.log_prob(x) for f, x in zip(self._factors, self.map.unscaled(free), strict=True)]
        return torch.stack(terms).sum(0) + self.map.log_stretch(free)

    def allows(self, free: Tensor) -> Tensor:
        """`[B, dim]` on any device to `[B]`: whether the density is above zero."""
        return (self.log_prob(free.to(self.device)) > -math.inf).to(free.device)

    def warped(self, warp: Warp | None) -> "Prior":
        """The same density over bent coordinates, for `log_prob` and `map`."""
        other = copy.copy(self)
        other.map = dataclasses.replace(self.map, warp=warp)
        return other

    def sample(self, count: int, seed: int) -> Tensor:
        """`[count, dim]` exact draws, in free coordinates."""
        with globals_preserved(self.device):
            seed_globals(seed, self.device)
            draws = torch.cat([factor.sample(count) for factor in self._factors], 1)
        return (draws - self.map.loc) / self.map.scale

    def fingerprint(self) -> Tensor:
        """Numbers that differ between priors, for recognising a checkpoint."""
        steps = torch.arange(8 * self.dim, dtype=torch.float64, device=self.device).view(8, self.dim)
        free = 2 * (steps.square() + 1).sin()
        return torch.cat([self.map.to_natural(free).flatten(), self.log_prob(free)])


def _entries(prior: Any) -> list[tuple[tuple[str, ...], Distribution]]:
    if isinstance(prior, Distribution):
        size = _size(prior)
        _check_size(size)
        return [(("theta",) if size == 1 else tuple(f"theta_{i}" for i in range(size)), prior)]
    if not isinstance(prior, Mapping):
        raise TypeError(
            "The prior must be a torch Distribution, or a dict from names to such distributions, "
            f"not {type(prior).__name__}."
        )
    entries = []
    for key, distribution in prior.items():
        names = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"The prior's keys must be names, or tuples of names, not {key!r}.")
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"The prior of {_label(names)} must be a torch Distribution, "
                f"not {type(distribution).__name__}."
            )
        if _size(distribution) != len(names):
            raise ValueError(
                f"The prior of {_label(names)} is over {_size(distribution)} numbers, but has {len(names)} "
                "name(s). Give a scalar distribution for each name, or a tuple of names as the key."
            )
        entries.append((names, distribution))
    return entries


def _check_size(size: int) -> None:
    if size == 0:
        raise ValueError("The prior is empty. Name at least one parameter.")
    if size > MAX_PARAMETERS:
        raise ValueError(f"The prior has {size:,} parameters; the limit is {MAX_PARAMETERS}.")


def _size(distribution: Distribution) -> int:
    return (distribution.batch_shape + distribution.event_shape).numel()


def _label(names: tuple[str, ...]) -> str:
    return repr(names[0]) if len(names) == 1 else f"{names[0]!r} to {names[-1]!r}"


def _device(chosen: torch.device | str | None, tensors: list[Tensor]) -> torch.device:
    if chosen is None:
        return tensors[0].device if tensors else torch.device("cpu")
    try:
        return torch.empty(0, dtype=torch.float64, device=chosen).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={chosen!r} cannot hold float64 tensors here: {reason}") from None
