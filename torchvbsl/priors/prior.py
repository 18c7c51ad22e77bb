"""The user's prior, as a density over unconstrained coordinates."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvbsl.priors.consistency import refuse_disagreement
from torchvbsl.priors.copies import tensors_in
from torchvbsl.priors.factor import PROBES, PriorFactor, check_size
from torchvbsl.priors.foreign import as_torch, is_distribution, is_scipy
from torchvbsl.priors.layout import Layout
from torchvbsl.priors.parameter_map import ParameterMap
from torchvbsl.priors.per_group import PerGroup
from torchvbsl.priors.warp import Warp
from torchvbsl.simulation.seeds import globals_preserved, seed_globals

Key = str | tuple[str, ...] | None
"""The name or names of one entry of the prior. It is None for a prior that is a single distribution."""
_SHARP_SD = 0.12
_FEWEST_STEPS, _FEWEST_STEPS_FOR_SCIPY = 100, 10_000
"""The fewest float32 values in one sd of a prior. With fewer a fit warns, or for scipy's takes float64."""


class Prior:
    """The prior, from a distribution or a dict of distributions, functions that give them, and values."""

    def __init__(
        self,
        prior: Any,
        device: torch.device | str | None = None,
        covariates: dict[str, Tensor] | None = None,
    ) -> None:
        """`covariates` are as in `Layout`."""
        entries, fixed = _entries(prior)
        tensors = [t for t in tensors_in(list(entries.values())) if t.is_floating_point()]
        self.device = _device(device, tensors)
        dtype = _dtype(tensors, any(map(is_scipy, entries.values())))
        self._factors: dict[Key, PriorFactor] = {}
        self.layout = Layout({}, [], fixed, covariates or {})
        self._sharp: Tensor | None = None
        with globals_preserved(self.device):
            seed_globals(1, self.device)  # The coordinates must not depend on the fit's seed.
            draws, known = self._admit(entries)
            seed_globals(0, self.device)
            factors = list(self._factors.values())
            centres, covariances = zip(*(factor.moments(dtype, known) for factor in factors), strict=True)
        loc, covariance = torch.cat(centres), torch.block_diag(*covariances)
        scale = covariance.diagonal().sqrt()
        if not (loc.isfinite().all() and scale.isfinite().all() and (scale > 0).all()):
            raise ValueError("The prior must be proper, with a finite spread above zero in each parameter.")
        self.normalised = all(factor.normalised for factor in factors)
        correlation = covariance / scale.outer(scale)
        if any(factor.parents for factor in factors):
            correlation = _rank_correlation(draws)
        self.scale_tril = torch.linalg.cholesky(correlation)
        """The Cholesky factor of the zero-mean Gaussian that approximates the prior in these coordinates."""
        self.map = self._build_map(loc, scale, dtype)
        if any(map(is_scipy, entries.values())) and self.too_coarse(_FEWEST_STEPS_FOR_SCIPY, 2.0**24):
            self.map = self._build_map(loc, scale, torch.float64)
        generator = torch.Generator().manual_seed(0)
        around = torch.randn(8192, self.dim, dtype=torch.float64, generator=generator, device="cpu")
        self.has_holes = not (all(factor.plain for factor in factors) or self.allows(2 * around).all())
        """Whether the density is zero on part of its bounds' box, as between a mixture's components."""

    @property
    def angles(self) -> list[str]:
        """The names of the parameters that are angles, and so wrap around."""
        return [n for key, f in self._factors.items() if f.wraps for n in _column_names(key, f.block.size)]

    @property
    def dim(self) -> int:
        """The number of unconstrained coordinates: one fewer than the parameters for a simplex."""
        return len(self.map.loc)

    @property
    def keys(self) -> list[Key]:
        """The keys of the entries that are random."""
        return list(self._factors)

    def too_coarse(self, fewest_steps: int = _FEWEST_STEPS, largest: float = math.inf) -> list[str]:
        """The parameters with under `fewest_steps` floats in one sd, or with a centre beyond `largest`."""
        steps = torch.eye(self.dim, dtype=torch.float64, device=self.device)
        theta = self.map.unrounded(torch.cat([0 * steps[:1], steps, -steps]))
        centre, spread = theta[0].abs(), (theta - theta[0]).abs().amax(0)
        flags = (spread < fewest_steps * torch.finfo(self.map.dtype).eps * centre) | (centre > largest)
        return list(compress(self.map.names, flags.tolist()))

    def parents_of(self, key: Key) -> list[str]:
        return self._factors[key].parents

    def part(self, keys: list[Key]) -> "Prior":
        """The prior of these entries, which depend on no others, in the same coordinates."""
        other = copy.copy(self)
        other._factors = {key: self._factors[key] for key in keys}
        names = {name for key in keys for name in (key if isinstance(key, tuple) else [key])}
        other.layout = self.layout.without([name for name in self.layout.shapes if name not in names])[0]
        owners = [key for key, f in self._factors.items() for _ in range(f.block.unconstrained_size)]
        kept = [index for index, key in enumerate(owners) if key in keys]
        other.scale_tril = torch.linalg.cholesky(self.scale_tril[kept] @ self.scale_tril[kept].T)
        other.map = other._build_map(self.map.loc[kept], self.map.scale[kept], self.map.dtype)
        other.has_holes = self.has_holes and not all(factor.plain for factor in other._factors.values())
        return other

    def log_prob(self, unconstrained: Tensor, keys: list[Key] | None = None) -> Tensor:
        """The `[B]` log density of `[B, dim]` unconstrained points, with the Jacobian included.

        With `keys`, it is the log density of those entries given the others, up to a constant.
        """
        inputs = zip(self._factors.items(), self.map.unscaled(unconstrained), strict=True)
        pairs = [(factor, x) for (key, factor), x in inputs if keys is None or key in keys]
        is_joint = any(factor.parents for factor, _ in pairs)
        known = self.layout.batch(self.map.to_parameters(unconstrained)) if is_joint else {}
        terms = [factor.log_prob(x, known) for factor, x in pairs]
        if self._sharp is not None:
            theta = self.map.unrounded(unconstrained)[:, self._sharp]
            offsets = (theta - theta.round()) / _SHARP_SD
            terms.append(-(offsets.square() / 2 + math.log(_SHARP_SD * math.sqrt(2 * math.pi))).sum(1))
        return torch.stack(terms).sum(0) + self.map.log_stretch(unconstrained)

    def allows(self, unconstrained: Tensor) -> Tensor:
        """Whether the density is above zero at each of the `[B, dim]` points, which may be on any device."""
        return (self.log_prob(unconstrained.to(self.device)) > -math.inf).to(unconstrained.device)

    def warped(self, warp: Warp | None) -> "Prior":
        """The same prior in warped coordinates. Only its `log_prob` and `map` take the warp into account."""
        other = copy.copy(self)
        other.map = dataclasses.replace(self.map, warp=warp)
        return other

    def sharpened(self, draws: Tensor, generator: torch.Generator) -> tuple["Prior", Tensor, Tensor | None]:
        """Concentrates each whole-number parameter that the `draws` pin down at the centres of its cells.

        A smooth density that is fitted to a flat cell would spill into the neighbouring ones. Returns the
        changed prior, the moved draws, and an index of each draw's cell.
        """
        if self.map.whole is None:
            return self, draws, None
        other, theta = copy.copy(self), self.map.to_parameters(draws)
        other._sharp = sharp = self.map.whole & (theta.std(0) < 1)
        noise = torch.randn(theta.shape, generator=generator, dtype=torch.float64, device="cpu").to(theta)
        theta = (theta + (_SHARP_SD * noise).clamp(-0.49, 0.49)).where(sharp, self.map.unrounded(draws))
        cells = theta.round().where(sharp, 0.0).unique(dim=0, return_inverse=True)[1]
        return other, self.map.to_unconstrained(theta), cells

    def sample(self, count: int, seed: int) -> Tensor:
        """`[count, dim]` exact draws, in unconstrained coordinates."""
        return self.redrawn(self.scale_tril.new_zeros(count, self.dim), self.keys, seed)

    def redrawn(self, unconstrained: Tensor, keys: list[Key], seed: int) -> Tensor:
        """The `[B, dim]` points, with the entries in `keys` drawn afresh given the earlier ones."""
        count = len(unconstrained)
        with globals_preserved(self.device):
            seed_globals(seed, self.device)
            known, pieces = self._fixed(count), []
            for (key, factor), x in zip(self._factors.items(), self.map.unscaled(unconstrained), strict=True):
                pieces.append(factor.sample(count, known) if key in keys else x)
                known |= _by_name(key, factor.value(pieces[-1]))
        return (torch.cat(pieces, 1) - self.map.loc) / self.map.scale

    def fingerprint(self) -> Tensor:
        """Numbers that differ between priors, for recognising a checkpoint."""
        steps = torch.arange(8 * self.dim, dtype=torch.float64, device=self.device).view(8, self.dim)
        unconstrained = 2 * (steps.square() + 1).sin()
        fixed = [value[0].flatten() for value in self._fixed(1).values() if isinstance(value, Tensor)]
        return torch.cat(
            [self.map.to_parameters(unconstrained).flatten(), self.log_prob(unconstrained), *fixed]
        )

    def _fixed(self, count: int) -> dict[str, Any]:
        return self.layout.fixed_batch(torch.zeros(count, dtype=torch.float64, device=self.device))

    def _admit(self, entries: dict[Key, Any]) -> tuple[Tensor, dict[str, Any]]:
        """Builds and checks each factor. Returns `PROBES` joint draws, as the blocks' inputs and by name."""
        known, pieces = self._fixed(PROBES), list[Tensor]()
        for key, given in entries.items():
            factor = self._factors[key] = PriorFactor(as_torch(given), _label(key), self.device, known)
            pieces.append(factor.sample(PROBES, known))
            check_size(sum(piece.shape[1] for piece in pieces))
            if not factor.plain and pieces[-1].isfinite().all():
                log_prob = partial(factor.log_prob, known=known)
                refuse_disagreement(factor.label, pieces[-1], log_prob, factor.strays(known))
            values = _by_name(key, factor.value(pieces[-1]))
            self.layout.shapes.update({name: tuple(value.shape[1:]) for name, value in values.items()})
            self.layout.whole.extend(values if factor.whole else ())
            known |= values
        return torch.cat(pieces, 1), known

    def _build_map(self, loc: Tensor, scale: Tensor, dtype: torch.dtype) -> ParameterMap:
        factors = list(self._factors.values())
        names = [
            name for key, factor in self._factors.items() for name in _column_names(key, factor.block.size)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"The prior names a parameter twice: {names}.")
        lower, upper = torch.cat([factor.bounds for factor in factors], 1)
        whole = torch.tensor([f.whole for f in factors for _ in range(f.block.size)], device=self.device)
        blocks = [factor.block for factor in factors]
        return ParameterMap(
            names, blocks, loc, scale, lower, upper, dtype, None, whole if whole.any() else None
        )


def _entries(prior: Any) -> tuple[dict[Key, Any], dict[str, Any]]:
    """Splits the prior into its random entries and its fixed values."""
    if is_distribution(prior):
        return {None: prior}, {}
    if not isinstance(prior, Mapping):
        raise TypeError(
            "The prior must be a distribution of torch's or scipy's, or a dict from names to distributions, "
            f"not {type(prior).__name__}."
        )
    entries, fixed = dict[Key, Any](), dict[str, Any]()
    for key, value in prior.items():
        if not all(isinstance(name, str) for name in (key if isinstance(key, tuple) else (key,))):
            raise TypeError(f"The prior's keys must be names, or tuples of names, not {key!r}.")
        if is_distribution(value) or callable(value):
            entries[key] = value
        elif isinstance(value, PerGroup):
            raise ValueError(
                f"{_label(key)} is per_group. That takes `fit`, with each row's label in groups=."
            )
        elif isinstance(key, str) and isinstance(value, Real | str | np.generic | np.ndarray | Tensor | None):
            value = value.item() if isinstance(value, np.generic) else value
            fixed[key] = torch.as_tensor(value).cpu() if hasattr(value, "shape") else value
        else:
            raise TypeError(
                f"{_label(key)} must be a distribution, a function of earlier names, or a fixed number or "
                f"array, not {type(value).__name__}. For a range, write Uniform(low, high)."
            )
    check_size(len(entries))
    return entries, fixed


def _column_names(key: Key, size: int) -> Iterator[str]:
    if isinstance(key, tuple):
        yield from key
    elif size == 1:
        yield key or "theta"
    else:
        yield from (f"theta_{index}" if key is None else f"{key}[{index}]" for index in range(size))


def _by_name(key: Key, value: Tensor) -> dict[str, Tensor]:
    if not isinstance(key, tuple):
        return {key or "theta": value}
    columns = value.reshape(len(value), -1).unbind(1)
    if len(columns) != len(key):
        raise ValueError(f"{_label(key)} is over {len(columns)} numbers, but has {len(key)} name(s).")
    return dict(zip(key, columns, strict=True))


def _label(key: Key) -> str:
    if key is None:
        return "The prior"
    return f"The prior of {key[0]!r} to {key[-1]!r}" if isinstance(key, tuple) else f"The prior of {key!r}"


def _rank_correlation(draws: Tensor) -> Tensor:
    """The correlation matrix of the draws' normal scores, which heavy tails do not upset."""
    scores = torch.special.ndtri((draws.argsort(0).argsort(0).double() + 0.5) / len(draws))
    identity = torch.eye(draws.shape[1], dtype=torch.float64, device=draws.device)
    return torch.corrcoef(scores.T).reshape_as(identity) + 1e-9 * identity


def _dtype(tensors: list[Tensor], has_scipy: bool) -> torch.dtype:
    if not tensors:
        return torch.float64 if has_scipy else torch.get_default_dtype()
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def _device(chosen: torch.device | str | None, tensors: list[Tensor]) -> torch.device:
    if chosen is None:
        return tensors[0].device if tensors else torch.device("cpu")
    try:
        return torch.empty(0, dtype=torch.float64, device=chosen).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={chosen!r} cannot hold float64 tensors here: {reason}") from None
