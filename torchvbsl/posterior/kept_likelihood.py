"""The emulated likelihood that a posterior keeps, so that it can be recomputed under another prior."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.moments import deviations_among, error_from_deviations
from torchvbsl.emulators.rows import in_both_coordinates
from torchvbsl.emulators.surfaces import Surfaces, degree_within, weights_of
from torchvbsl.emulators.tensors import from_tensors, to_tensors
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.posterior.transform_files import decode_map, encode_map, on_cpu
from torchvbsl.priors.parameter_map import ParameterMap

_PAIRS_A_BLOCK = 2**14
_POINTS_A_TERM = 8
_DEVIATION_POINTS = 256
_PAIRS_A_STEP, _POINTS = 2**17, (384, 2048)


class FittedSurface(EmulatorModule):
    """A polynomial fitted to one data set's log-likelihoods, in place of an emulator that cannot be saved."""

    def __init__(self, unconstrained: Tensor, heights: Tensor) -> None:
        super().__init__()
        self._dim, heights = unconstrained.shape[1], (heights - heights.max())[:, None]
        degree = degree_within(self._dim, len(heights) / _POINTS_A_TERM)
        self._surface = Surfaces(unconstrained[:, None], heights[None], weights_of(heights), degree)

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        return self._surface(theta[0, :, None, : self._dim])[..., 0][:, None, None]

    def deviations(self, data: Tensor, theta: Tensor) -> Tensor:
        return theta.new_zeros(1, len(theta))


class Observed:
    """An emulator's likelihood of θ, given `[n, d]` independent rows: one data set, or its trials."""

    def __init__(self, module: EmulatorModule, data: Tensor, mapping: ParameterMap) -> None:
        self.module, self.data, self.map = module, data, mapping
        distinct, repeats = (
            data.unique(dim=0, return_counts=True) if len(data) > 1 else (data, data.new_ones(1))
        )
        self._encoded, self._repeats = module.encode(distinct)[None], repeats.double()
        self.factors = module.factors * len(distinct)
        self.points = min(max(_PAIRS_A_STEP // self.factors, _POINTS[0]), _POINTS[1])
        """How many points a step of a sampler can afford."""

    def theta(self, unconstrained: Tensor) -> Tensor:
        """The emulator's input: the unconstrained coordinates together with the user's units."""
        return in_both_coordinates(unconstrained, self.map.to_parameters)

    def log_likelihood(self, unconstrained: Tensor) -> Tensor:
        return self._members(unconstrained).mean(0).nan_to_num(-math.inf, -math.inf, -math.inf)

    def own_error(self, unconstrained: Tensor) -> Tensor:
        """`[2p]`: the errors that the emulator's uncertainty causes in these draws' means and log sds."""
        some = unconstrained[:_DEVIATION_POINTS]
        if len(self.data) > 1:
            return error_from_deviations(deviations_among(self._members(some)), unconstrained)
        return error_from_deviations(self.module.deviations(self.data[0], self.theta(some)), unconstrained)

    def _members(self, unconstrained: Tensor) -> Tensor:
        """`[M, B]`: the log-likelihood of all the rows at each point, by each member of the ensemble."""
        parts = self.theta(unconstrained).split(max(64, _PAIRS_A_BLOCK // max(self.factors, 16)))
        return torch.cat(
            [self._repeats @ self.module.members(self._encoded, part[None])[:, 0].double() for part in parts],
            1,
        )


class KeptLikelihood(NamedTuple):
    """A fit's emulator and observed data, on the CPU and in the unconstrained coordinates of `map`."""

    module: EmulatorModule
    data: Tensor
    map: ParameterMap
    rows: Mixture
    """A mixture that covers the simulated θ."""
    misfit: Tensor
    """`[2p]`: the errors that `module` adds if it is a `FittedSurface`, and not the fit's own emulator."""

    @classmethod
    def of(
        cls, module: EmulatorModule, data: Tensor, mapping: ParameterMap, rows: Mixture, misfit: Tensor
    ) -> "KeptLikelihood":
        module = module if data.is_cpu else copy.deepcopy(module).cpu()
        return cls(module, data.cpu(), on_cpu(mapping), Mixture(*(part.cpu() for part in rows)), misfit.cpu())

    def encode(self) -> dict[str, Any]:
        return self._asdict() | {
            "module": to_tensors(self.module),
            "map": encode_map(self.map),
            "rows": list(self.rows),
        }

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "KeptLikelihood":
        parts: dict[str, Any] = {"module": from_tensors(content["module"]), "map": decode_map(content["map"])}
        return cls(**content | parts)._replace(rows=Mixture(*content["rows"]))
