"""Each parameter's mean and sd in the user's units, cheaply enough for every iteration."""

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.gradients import ScoreFunction
from torchvbsl.gradients.base import fixed_normals
from torchvbsl.priors.parameter_map import ParameterMap


class Marginals:
    """Estimates the marginals at fixed points, so that the logged curves show only the moves of `q`."""

    def __init__(self, mapping: ParameterMap) -> None:
        self._map = mapping
        dim = len(mapping.loc)
        half = fixed_normals(max(64, 2 * dim), dim)
        z = torch.cat([half, -half])
        # Exact first and second moments make the figures exact for an unbounded parameter.
        factor = torch.linalg.cholesky(z.T @ z / len(z))
        self._z = torch.linalg.solve_triangular(factor, z.T, upper=False).T.to(mapping.loc.device)

    @torch.no_grad()
    def draws(self, q: Family) -> Tensor:
        """The fixed points as `[n, p]` draws from `q`, in the user's units."""
        if (whitening := q.whitening()) is not None:
            unconstrained = whitening.color(self._z)
        else:
            unconstrained = ScoreFunction(quasi_random=True).draw(q, 1024, torch.Generator().manual_seed(0))
        return self._map.to_parameters(unconstrained)

    def figures(self, draws: Tensor) -> dict[str, float]:
        sds, means = torch.stack(torch.std_mean(draws, 0, correction=0)).tolist()
        figures = {f"mean/{name}": mean for name, mean in zip(self._map.names, means, strict=True)}
        return figures | {f"sd/{name}": sd for name, sd in zip(self._map.names, sds, strict=True)}
