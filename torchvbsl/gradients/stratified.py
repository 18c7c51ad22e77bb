"""A mixture's gradient, from the same number of draws of each component (Arenz, Zhong and Neumann, 2020)."""

import copy

import torch
from torch import Tensor

from torchvbsl.families import Family, GaussianMixture
from torchvbsl.gradients.base import GradientEstimator, checked_values
from torchvbsl.storage.stateful import StatefulList


class Stratified(GradientEstimator):
    """Runs a copy of `estimator` for each component, on the log joint plus its log responsibility.

    Attributes:
        tether: None, or a matrix `C` during a search for modes. The weights then get no gradient, and `C Cᵀ`
            is added to each component's precision, so that none can spread over several modes.
        bounds: Each component's latest lower bound. At the optimum the weights are their softmax.
        latest: Each component's latest draws and their log joint densities.
    """

    saved = ("estimators", "tether")

    def __init__(self, estimator: GradientEstimator, components: int) -> None:
        self._blank, self.noise_free = copy.deepcopy(estimator), estimator.noise_free
        self.estimators = StatefulList(copy.deepcopy(estimator) for _ in range(components))
        self.tether: Tensor | None = None
        self.bounds: dict[int, Tensor] = {}
        self.latest: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def overlap(self) -> int:
        return self._blank.overlap

    def default_draws(self, dim: int) -> int:
        return self._blank.default_draws(dim)

    def fewest_draws(self, dim: int) -> int:
        return self._blank.fewest_draws(dim)

    def search(self, tether: Tensor | None) -> None:
        """Starts a search for modes with this `tether`, or ends the search if it is None."""
        self.tether = tether

    def forget(self, slot: int) -> None:
        """Gives the component in `slot` a fresh estimator, with no memory of earlier batches."""
        self.estimators[slot] = copy.deepcopy(self._blank)

    def draw(self, q: Family, count: int, generator: torch.Generator | None = None) -> Tensor:
        """`count` draws of each active component, one component after the other."""
        q = self._checked(q)
        return torch.cat(
            [self.estimators[slot].draw(q.component(slot), count, generator) for slot in q.active]
        )

    def loss(self, q: Family, theta: Tensor, log_joint: Tensor) -> Tensor:
        q, log_joint = self._checked(q), checked_values(theta, log_joint)
        count = len(q.active)
        if len(theta) % count:
            raise ValueError(f"{len(theta)} draws cannot come equally from {count} components. Use `draw`.")
        draws, targets = theta.detach().reshape(count, -1, q.dim), log_joint.view(count, -1)
        self.latest = dict(zip(q.active, zip(draws, targets, strict=True), strict=True))
        with torch.no_grad():
            mixture, pulls = q(), torch.zeros_like(targets)
            shares = mixture.log_responsibilities(theta.to(q.weights.logits.dtype)).view(count, -1, count)
            if self.tether is not None:
                offsets = draws - mixture.component_distribution.mean[:, None]
                pulls = (offsets @ self.tether).square().sum(2) / 2
        strata = zip(q.active, draws, targets + shares.diagonal(dim1=0, dim2=2).T - pulls, strict=True)
        losses = torch.stack([self.estimators[slot].loss(q.component(slot), *own) for slot, *own in strata])
        losses = losses - pulls.mean(1)
        self.bounds = dict(zip(q.active, -losses.detach(), strict=True))
        log_weights = q.weights.log_weights()[q.active].double()
        if self.tether is not None:
            log_weights = log_weights.detach()
        return log_weights.exp() @ (losses + log_weights)

    def _checked(self, q: Family) -> GaussianMixture:
        if not isinstance(q, GaussianMixture) or len(q.gaussians) != len(self.estimators):
            raise ValueError(f"This estimator needs a GaussianMixture of {len(self.estimators)} components.")
        return q
