"""A prior as tensors and plain values, so that an estimator can be saved without the prior's code."""

import math
from typing import Any

import torch
from torch import Tensor

from torchvbsl.emulators.tensors import TensorModule, from_tensors, to_tensors
from torchvbsl.posterior.approximations import Approximation, decode
from torchvbsl.posterior.from_particles import density_through
from torchvbsl.posterior.transform_files import decode_map, encode_map, on_cpu
from torchvbsl.priors.parameter_map import ParameterMap
from torchvbsl.priors.prior import Prior

_KNOTS, _REACH = 4001, 7.0
"""The knots are evenly spaced in the inverse hyperbolic sine of a coordinate, up to this value."""
_LOWEST = -1e6
_EXACT = 0.01
"""The tables count as exact if the sd of their error in the log density is below this, in nats."""
_DRAWS, _FITTED_DRAWS = 2048, 2**15


class Tables(TensorModule):
    """A log prior as a tabulated curve in each unconstrained coordinate, plus a product term for each pair.

    This form is exact for independent parameters and for a multivariate normal.
    """

    def __init__(self, prior: Prior) -> None:
        super().__init__()
        axes = torch.eye(prior.dim, dtype=torch.float64, device=prior.device)
        knots = torch.linspace(-_REACH, _REACH, _KNOTS, device=prior.device).to(axes).sinh()
        self._level = prior.log_prob(0 * axes[:1])
        curves = torch.stack([prior.log_prob(knots[:, None] * axis) for axis in axes], 1) - self._level
        self._curves, each = curves.nan_to_num(_LOWEST, _LOWEST, _LOWEST), prior.log_prob(axes) - self._level
        pairs = prior.log_prob((axes[:, None] + axes).flatten(0, 1)).view_as(axes) - self._level
        self._pairs = (pairs - each - each[:, None]).triu(1).nan_to_num(0.0, 0.0, 0.0)

    def forward(self, unconstrained: Tensor) -> Tensor:
        """The log prior density, `[B, dim]` to `[B]`."""
        places = ((unconstrained.nan_to_num().asinh() / _REACH + 1) / 2).clamp(0, 1 - 1e-12) * (_KNOTS - 1)
        below, above = (self._curves.gather(0, places.long() + step) for step in (0, 1))
        return (below.lerp(above, places % 1) + unconstrained @ self._pairs * unconstrained).sum(
            1
        ) + self._level


class StoredPrior:
    """A prior that can be saved: as `Tables` if those are exact, or else as a density fitted to its draws."""

    def __init__(self, mapping: ParameterMap, density: Tables | Approximation, facts: dict[str, Any]) -> None:
        self.map, self.density, self._facts = mapping, density, facts
        self.has_holes: bool = facts["has_holes"]
        self.draws: Tensor = facts["draws"]
        """Exact draws from the prior, in unconstrained coordinates."""
        self.angles: list[str] = facts["angles"]
        self.error: float = facts["error"]
        """The sd of the difference between the stored log density and the prior's, in nats."""
        self.is_normalised: bool = facts["is_normalised"]

    @classmethod
    def of(cls, prior: Prior) -> "StoredPrior":
        draws, mapping = prior.sample(_DRAWS, 0), on_cpu(prior.map)
        facts = {"has_holes": prior.has_holes, "draws": draws.cpu(), "angles": prior.angles, "error": 0.0}
        stored, exact = (
            cls(mapping, Tables(prior).cpu(), facts | {"is_normalised": prior.normalised}),
            prior.log_prob(draws).cpu(),
        )
        if not prior.has_holes and (stored.log_prob(stored.draws) - exact).std() < _EXACT:
            return stored
        density = decode(density_through(prior.sample(_FITTED_DRAWS, 1), prior).encode())
        gaps = cls(mapping, density, facts | {"is_normalised": True}).log_prob(stored.draws) - exact
        return cls(
            mapping, density, facts | {"is_normalised": True, "error": float(gaps[gaps.isfinite()].std())}
        )

    def log_prob(self, unconstrained: Tensor) -> Tensor:
        if isinstance(self.density, Tables):
            return self.density(unconstrained)
        return self.density.log_prob(self.map.to_parameters(unconstrained)) + self.map.log_abs_det(
            unconstrained
        )

    def allows(self, unconstrained: Tensor) -> Tensor:
        return self.log_prob(unconstrained) > -math.inf

    def encode(self) -> dict[str, Any]:
        density = (
            {"tables": to_tensors(self.density)}
            if isinstance(self.density, Tables)
            else self.density.encode()
        )
        return {"map": encode_map(self.map), "density": density, "facts": self._facts}

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "StoredPrior":
        density = content["density"]
        own = from_tensors(density["tables"]) if "tables" in density else decode(density)
        return cls(decode_map(content["map"]), own, content["facts"])
