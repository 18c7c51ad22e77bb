"""The forms of a posterior: a density over unconstrained coordinates, whole or truncated, or draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
)

from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.families.skewed_normal import SkewedNormal
from torchvbsl.gradients.base import fixed_normals
from torchvbsl.posterior.transform_files import NotStorable, decode_map, encode_map, on_cpu
from torchvbsl.priors.copies import converted
from torchvbsl.priors.parameter_map import ParameterMap
from torchvbsl.priors.prior import Prior
from torchvbsl.simulation.seeds import globals_preserved

REFERENCE_DRAWS = 2**14
_POINTS_IN_A_CELL = 128


class Approximation(ABC):
    """The distribution inside a `Posterior`, in the user's units."""

    names: list[str]
    dtype: torch.dtype

    @abstractmethod
    def sample(self, count: int) -> Tensor:
        """`[count, p]` draws in `dtype`, from torch's global generator."""

    @abstractmethod
    def reference_draws(self) -> Tensor:
        """`[n, p]` equally weighted float64 draws, the same on every call."""

    @abstractmethod
    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density, `[B, p]` to `[B]`."""

    @abstractmethod
    def encode(self) -> dict[str, Any]:
        """The approximation as tensors and plain values, for a file. May raise `NotStorable`."""


class Density(Approximation):
    """A distribution over unconstrained coordinates, carried to the user's units by the parameter map."""

    def __init__(self, distribution: Distribution, mapping: ParameterMap) -> None:
        if isinstance(distribution, LowRankMultivariateNormal):
            distribution = MultivariateNormal(
                distribution.loc, scale_tril=distribution.scale_tril, validate_args=False
            )
        self.distribution: Distribution = converted(distribution, "cpu")
        self.map = on_cpu(mapping)
        self.names, self.dtype = self.map.names, self.map.dtype

    def sample(self, count: int) -> Tensor:
        return self.map.to_user(self.distribution.sample((max(count, 1),))[:count])

    def reference_draws(self) -> Tensor:
        return self.map.to_parameters(self._fixed_free())

    def _fixed_free(self) -> Tensor:
        """Draws in unconstrained coordinates, the same on every call."""
        q = self.distribution
        if isinstance(q, MultivariateNormal | SkewedNormal | MixtureNormal):
            columns = q.event_shape[0] + isinstance(q, MixtureNormal)
            z = fixed_normals(REFERENCE_DRAWS, columns)
            return q.loc + z @ q.scale_tril.T if isinstance(q, MultivariateNormal) else q.color(z)
        with globals_preserved(torch.device("cpu")):
            torch.default_generator.manual_seed(0)
            return q.sample((4 * REFERENCE_DRAWS,))

    def log_prob(self, theta: Tensor) -> Tensor:
        inside = self.map.contains(theta)
        centre = self.map.to_parameters(self.distribution.mean[None])
        values = self._log_prob(theta.double().where(inside[:, None], centre)).where(inside, -math.inf)
        return values.where(~theta.isnan().any(1), math.nan)

    def _log_prob(self, theta: Tensor) -> Tensor:
        """The `[B]` log density at `[B, p]` points in the support, averaged over a whole number's cell."""
        count, means = 1 if self.map.whole is None else _POINTS_IN_A_CELL, []
        for part in theta.split(2**16 // count):
            unconstrained = self.map.spread(part.repeat_interleave(count, 0))
            values = self.distribution.log_prob(unconstrained) - self.map.log_abs_det(unconstrained)
            means.append(values.view(-1, count).logsumexp(1) - math.log(count))
        return torch.cat(means)

    def encode(self) -> dict[str, Any]:
        return _encode_distribution(self.distribution) | {"map": encode_map(self.map)}


class Truncated(Density):
    """A density cut to where the prior is positive. `allows` tests `[B, p]` unconstrained points for that.

    A file holds no code, and so no `allows`. It holds `probes`: fixed draws, and whether each is allowed.
    After loading, a point is allowed if its nearest probe is.
    """

    def __init__(
        self,
        distribution: Distribution,
        mapping: ParameterMap,
        allows: Callable[[Tensor], Tensor] | None = None,
        probes: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(distribution, mapping)
        self._allows = allows
        if probes is None:
            unconstrained = self._fixed_free()
            probes = unconstrained, self._allowed(self.map.to_user(unconstrained))
        self.probes = probes

    def sample(self, count: int) -> Tensor:
        if self._allows is None:
            return Draws(self.map.to_user(self._inside)[None], self.names).sample(count)
        draws = torch.empty(0, len(self.names), dtype=self.dtype, device="cpu")
        while len(draws) < count:
            more = super().sample(math.ceil(1.1 * (count - len(draws)) / self._mass) + 8)
            draws = torch.cat([draws, more[self._allowed(more)]])
        return draws[:count]

    def reference_draws(self) -> Tensor:
        return self.map.to_parameters(self._inside)

    def log_prob(self, theta: Tensor) -> Tensor:
        values = super().log_prob(theta) - math.log(self._mass)
        possible = values.isfinite()
        holes = possible.masked_scatter(possible, ~self._allowed(theta[possible]))
        return values.masked_fill(holes, -math.inf)

    def encode(self) -> dict[str, Any]:
        return super().encode() | {"probes": list(self.probes)}

    @cached_property
    def _inside(self) -> Tensor:
        return self.probes[0][self.probes[1]]

    @property
    def _mass(self) -> float:
        return len(self._inside) / len(self.probes[0])

    def _allowed(self, theta: Tensor) -> Tensor:
        unconstrained = self.map.to_unconstrained(theta.detach())
        if self._allows is not None:
            return self._allows(unconstrained)
        places, allowed = self.probes
        sd = places.std(0)
        return torch.cat(
            [allowed[torch.cdist(part / sd, places / sd).argmin(1)] for part in unconstrained.split(512)]
        )


def within_prior(distribution: Distribution, prior: Prior) -> Density:
    """Wraps a distribution over `prior`'s unconstrained coordinates, truncated if the prior has holes."""
    if prior.has_holes:
        truncated = Truncated(distribution, prior.map, prior.allows)
        if truncated.probes[1].sum() > 1:
            return truncated
    return Density(distribution, prior.map)


class Draws(Approximation):
    """Equally weighted draws in the user's units: `[chains, n, p]`, with one chain if they have no order."""

    def __init__(self, chains: Tensor, names: list[str]) -> None:
        self.chains = chains.cpu()
        self.names, self.dtype = list(names), chains.dtype

    def sample(self, count: int) -> Tensor:
        draws = self.chains.flatten(0, 1)
        # With whole shuffles, no draw repeats before all have been used.
        rounds = [torch.randperm(len(draws), device="cpu") for _ in range(count // len(draws) + 1)]
        return draws[torch.cat(rounds)[:count]]

    def reference_draws(self) -> Tensor:
        return self.chains.flatten(0, 1).double()

    def log_prob(self, theta: Tensor) -> Tensor:
        raise TypeError("This posterior is a set of draws and has no log_prob. Use sample() instead.")

    def encode(self) -> dict[str, Any]:
        return {"kind": "draws", "chains": self.chains.clone(), "names": self.names}


def decode(content: dict[str, Any]) -> Approximation:
    if content["kind"] == "draws":
        return Draws(content["chains"], content["names"])
    q, mapping = _decode_distribution(content), decode_map(content["map"])
    return (
        Truncated(q, mapping, probes=tuple(content["probes"])) if "probes" in content else Density(q, mapping)
    )


def _encode_distribution(q: Distribution) -> dict[str, Any]:
    if isinstance(q, MultivariateNormal):
        return {"kind": "gaussian", "loc": q.loc, "scale_tril": q.scale_tril}
    if isinstance(q, Independent) and isinstance(q.base_dist, Normal):
        return {"kind": "diagonal", "loc": q.mean, "scale": q.stddev}
    if isinstance(q, SkewedNormal):
        return {"kind": "skewed", "arguments": list(q.arguments)}
    if isinstance(q, MixtureNormal):
        return {"kind": "mixture", "arguments": list(q.arguments)}
    raise NotStorable(type(q).__name__)


def _decode_distribution(content: dict[str, Any]) -> Distribution:
    if content["kind"] == "skewed":
        return SkewedNormal(*content["arguments"])
    if content["kind"] == "mixture":
        return MixtureNormal(*content["arguments"])
    if content["kind"] == "diagonal":
        return Independent(Normal(content["loc"], content["scale"], validate_args=False), 1)
    return MultivariateNormal(content["loc"], scale_tril=content["scale_tril"], validate_args=False)
