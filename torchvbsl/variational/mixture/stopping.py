"""The stopping rule of a mixture's fit, which has two stages: a search and a refinement.

In the search the weights are frozen, and the components climb from their starts, kept narrow and pushing each
other apart. A component that ends at the same place as another, or far below the best, is dropped. The
refinement frees the widths and the weights, and splits a component where a Gaussian fits badly.
"""

import math
from types import MappingProxyType
from typing import Any, cast

import torch
from torch import Tensor

from torchvbsl.families import Family, GaussianMixture
from torchvbsl.families.precision_normal import invert_tril
from torchvbsl.gradients import Stratified
from torchvbsl.priors.prior import Prior
from torchvbsl.variational.mixture.components import Components
from torchvbsl.variational.stopping import Conclusion, StoppingRule

_LOOSE = 0.25
"""The tolerance in the search, and for the lightest components."""
_SEARCH_WIDTH = 0.4
"""The largest width of a component in the search, in sds of the prior."""
_SAME_MODE = 0.05
"""Two components count as one if their Bhattacharyya distance is below this number times `p + 2`."""
_PATIENCE = 150
"""How many steps the search goes on after the first component has converged."""
_WEIGHT_TOLERANCE = 0.25
"""The tolerance for a weight's error, as a share of the means' tolerance."""


class MixtureStopping(StoppingRule):
    """Stops once every component has converged, none is worth splitting, and the weights are precise."""

    saved = ("components", "converged", "waited", "lost", "bound")
    tolerance: float
    stored_as = MappingProxyType({"components": "roster"})

    def __init__(
        self, q: GaussianMixture, gradient: Stratified, tolerance: float, average: bool, prior: Prior
    ) -> None:
        self.components, self.tolerance = Components(q, gradient, average), tolerance
        self._parts = q.parts()
        gradient.search(invert_tril(prior.scale_tril).T / _SEARCH_WIDTH)
        self.waited = 0
        self.lost = 0
        """The number of components dropped at the end of the search for want of a finite lower bound."""
        self.bound = math.nan

    @torch.no_grad()
    def observe(self, q: Family, bound: float) -> None:
        components, gradient = self.components, self.components.gradient
        self.bound, self.converged = bound, False
        shares = components.q.weights.shares().tolist()
        for slot, progress in components.active().items():
            # An error in a component costs the mixture in proportion to its weight.
            tolerance = min(
                self.tolerance * math.sqrt(max(shares) / shares[slot]), max(_LOOSE, self.tolerance)
            )
            tolerance = _LOOSE if self._searching else tolerance
            progress.observe(
                self._parts[slot], float(gradient.bounds[slot]), gradient.latest[slot], tolerance
            )
        if self._searching:
            self._search()
        else:
            self._refine()

    @torch.no_grad()
    def conclude(self, q: Family) -> Conclusion:
        q = cast(GaussianMixture, q)
        active = self.components.active()
        errors = {slot: one.rule.conclude(q.component(slot)).error for slot, one in active.items()}
        elbos = {slot: one.elbo for slot, one in active.items() if one.comparable}
        if self._searching:
            if 2 * len(elbos) >= len(active):
                q.weights.assign(elbos)
            return Conclusion(self.bound, None)
        if len(elbos) == len(active):
            q.weights.assign(elbos)
        known = [error.to(q.weights.shares().device) for error in errors.values() if error is not None]
        if len(known) < len(errors):
            return Conclusion(self.bound, None)
        of_means = self._error_of_means(q, [error[: q.dim] for error in known]).cpu()
        of_sds = torch.stack(known)[:, q.dim :].amax(0).cpu()
        return Conclusion(self.bound, torch.cat([of_means, of_sds.maximum(of_means / 2)]))

    def concerns(self) -> list[str]:
        return [
            f"{self.lost} of the mixture's {len(self.components.progress)} starts never came to rest "
            "and were dropped, so a mode may be missing."
        ] * bool(self.lost)

    def details(self, final: Family) -> dict[str, Any]:
        return {"components": len(cast(GaussianMixture, final).active)}

    @property
    def _searching(self) -> bool:
        return self.components.gradient.tether is not None

    def _search(self) -> None:
        """Drops duplicate and negligible components. Ends the search at convergence, or after `_PATIENCE`."""
        components = self.components
        components.drop(components.duplicates(_SAME_MODE * (2 + components.q.dim)))
        components.drop(components.negligible())
        active = components.active()
        found = [one.converged for one in active.values()]
        self.waited += any(found)
        if not all(found) and self.waited < _PATIENCE:
            return
        lost = [slot for slot, one in active.items() if not one.comparable]
        self.lost = len(lost)
        components.drop(lost)
        components.q.weights.assign({slot: one.elbo for slot, one in components.active().items()})
        components.gradient.search(None)
        components.restart(components.q.active)

    def _refine(self) -> None:
        """Drops negligible components. Once the rest converge, splits the misfits or tests the weights."""
        components = self.components
        if components.drop(components.negligible()) or not all(
            one.converged for one in components.active().values()
        ):
            return
        if not components.split(self.tolerance / 4):
            self.converged = components.weight_error() <= _WEIGHT_TOLERANCE * self.tolerance

    def _error_of_means(self, q: GaussianMixture, errors: list[Tensor]) -> Tensor:
        """The `[p]` errors of the mixture's means, in its sds, from the components' and weights' errors."""
        mixture, shares = q(), q.weights.shares()[q.active, None]
        members = mixture.component_distribution
        elbos = shares.new_tensor([min(self.components.elbo_error(slot), 1.0) for slot in q.active])
        moves = (torch.stack(errors) * members.stddev).hypot(elbos[:, None] * (members.mean - mixture.mean))
        return (shares * moves).norm(dim=0) / mixture.stddev
