"""A mixture of Gaussians, for a posterior with several modes."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from numbers import Integral
from typing import cast

import torch
from torch import Tensor, nn

from torchvbsl.devices import Scalar, scalar
from torchvbsl.families.base import Family, StepKL
from torchvbsl.families.cholesky import CholeskyGaussian
from torchvbsl.families.gaussian import Device
from torchvbsl.families.mixture_normal import MixtureNormal
from torchvbsl.families.mixture_parts import WeightedComponent, Weights

DEFAULT_COMPONENTS = 16


class GaussianMixture(Family):
    """A mixture of up to `components` Gaussians, which start spread over N(0, I) or the given Gaussian.

    The Fisher matrix is that of the component's label and θ together, which has one block a component and one
    for the weights (Lin, Khan and Schmidt, 2019). Give an optimizer `parts()`, and each block gets its own
    rate and its own bound on a step.
    """

    def __init__(
        self,
        dim: int,
        loc: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        components: int = DEFAULT_COMPONENTS,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(dim)
        if isinstance(components, bool) or not isinstance(components, Integral):
            raise TypeError(f"components must be an integer, but is {components!r}.")
        if components < 1:
            raise ValueError(f"components must be at least 1, but is {components}.")
        self.gaussians: nn.ModuleList = nn.ModuleList(
            CholeskyGaussian(dim, loc, scale_tril, dtype=dtype, device=device) for _ in range(components)
        )
        first = self.component(0)
        self.weights: Weights = Weights(first.loc.new_zeros(components))
        self.reset(first.loc.detach().clone(), first().scale_tril.detach())

    @property
    def active(self) -> list[int]:
        """The slots (component indices) in use, in order. The others have no weight and get no gradient."""
        return self.weights.active

    def as_mixture(self) -> "GaussianMixture":
        return self

    def component(self, slot: int) -> CholeskyGaussian:
        return cast(CholeskyGaussian, self.gaussians[slot])

    def parts(self) -> list[Family]:
        """One family for each slot, then one for the weights. They share this module's parameters."""
        slots = range(len(self.gaussians))
        return [
            *(WeightedComponent(self.component(slot), self.weights, slot) for slot in slots),
            self.weights,
        ]

    def forward(self) -> MixtureNormal:
        members = [self.component(slot)() for slot in self.active]
        locs, scale_trils = (
            torch.stack([m.loc for m in members]),
            torch.stack([m.scale_tril for m in members]),
        )
        return MixtureNormal(self.weights.of_active(self.weights.logits), locs, scale_trils)

    @torch.no_grad()
    def reset(self, loc: Tensor, scale_tril: Tensor) -> None:
        """Tiles this Gaussian with narrower ones, of equal weight, at Sobol points."""
        count, first = len(self.gaussians), self.component(0)
        first.reset(loc, scale_tril)
        self.weights.reset(loc, scale_tril)
        if count == 1:
            return
        loc, scale_tril = (
            torch.as_tensor(v, dtype=torch.float64, device=first.loc.device) for v in (loc, scale_tril)
        )
        cells = torch.quasirandom.SobolEngine(self.dim, scramble=True, seed=0).draw(
            count, dtype=torch.float64
        )
        # Ranks put one centre in each of `count` equally likely slices of every variable.
        centres = torch.special.ndtri((cells.argsort(0).argsort(0).double() + 0.5) / count).to(loc)
        width = min(0.5, max(0.25, count ** (-1 / self.dim)))
        centres *= math.sqrt(1 - width**2) / centres.std(0, correction=0)
        for slot, centre in enumerate(centres):
            self.component(slot).reset(loc + scale_tril @ centre, width * scale_tril)

    def natural_gradient(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        return [tensor for part, own in self._shared_out(gradients) for tensor in part.natural_gradient(own)]

    def fisher_coordinates(self, direction: Sequence[Tensor]) -> Tensor:
        *components, weights = (part.fisher_coordinates(own) for part, own in self._shared_out(direction))
        return torch.cat(
            [(self.weights.shares().sqrt()[:, None] * torch.stack(components)).flatten(), weights]
        )

    def validity(self, values: Sequence[Tensor]) -> Tensor:
        return torch.stack([part.validity(own) for part, own in self._shared_out(values)]).all()

    def moved(self, direction: Sequence[Tensor], step_size: Scalar) -> list[Tensor]:
        return [tensor for part, own in self._shared_out(direction) for tensor in part.moved(own, step_size)]

    def step_kl(self, direction: Sequence[Tensor]) -> StepKL:
        """The KL of the component's label and θ together, which is an upper bound on that of θ alone."""
        *components, weights = (part.step_kl(own) for part, own in self._shared_out(direction))

        def kl(step_size: Scalar) -> Scalar:
            shares = self.weights.log_weights(*self.weights.moved(direction[-1:], step_size)).exp()
            return weights(step_size) + sum(scalar(shares[i]) * components[i](step_size) for i in self.active)

        return kl

    def extra_repr(self) -> str:
        return f"dim={self.dim}, active={self.active}"

    def _shared_out(self, tensors: Sequence[Tensor]) -> Iterator[tuple[Family, list[Tensor]]]:
        """Pairs each of `parts()` with its own tensors, from a list with one for each parameter."""
        remaining = iter(tensors)
        return ((part, list(islice(remaining, len(list(part.parameters()))))) for part in self.parts())
