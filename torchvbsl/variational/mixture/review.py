"""The course of a mixture's fit, and when it is over.

In the search the components climb from their starts with the weights frozen, kept narrow and pushing each
other apart. Those that end at the same place, or far below the best, are dropped. Then widths and weights
are set free, and a component is split where a Gaussian fits badly.
"""

import math

import torch
from torch import Tensor

from torchvbsl.families import Family, GaussianMixture
from torchvbsl.families.precision_normal import invert_tril
from torchvbsl.problem.prior import Prior
from torchvbsl.variational.mixture.roster import Roster
from torchvbsl.variational.stopping import Conclusion, StoppingRule

_LOOSE = 0.25
"""The tolerance in the search, and for the lightest components."""
_SEARCH_WIDTH = 0.4
"""The widest that a component gets in the search, in sds of the prior."""
_SAME_MODE = 0.05
"""For each parameter, the separation below which two components count as one."""
_PATIENCE = 150
"""How many steps the search goes on after the first component has come to rest."""
_WEIGHT_TOLERANCE = 0.25
"""As a share of the means' tolerance."""


class MixtureReview(StoppingRule):
    saved = ("roster", "converged", "waited", "lost", "bound")

    def __init__(self, roster: Roster, tolerance: float, prior: Prior) -> None:
        self.roster, self.tolerance = roster, tolerance
        self._parts = roster.q.parts()
        roster.gradient.tether = invert_tril(prior.scale_tril).T / _SEARCH_WIDTH
        self.waited = 0
        self.lost = 0
        """How many starts were given up on their way."""
        self.bound = math.nan

    @torch.no_grad()
    def observe(self, q: Family, bound: float) -> None:
        roster, gradient = self.roster, self.roster.gradient
        self.bound, self.converged = bound, False
        shares = roster.q.weights.shares().tolist()
        for slot, progress in roster.active().items():
            # An error in a component costs the whole in proportion to its weight.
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
        assert isinstance(q, GaussianMixture)
        active = self.roster.active()
        errors = {slot: one.rule.conclude(q.component(slot)).mc_error for slot, one in active.items()}
        levels = {slot: one.level for slot, one in active.items() if one.comparable}
        if self._searching:
            if 2 * len(levels) >= len(active):
                q.weights.assign(levels)
            return Conclusion(self.bound, None)
        if len(levels) == len(active):
            q.weights.assign(levels)
        known = [error for error in errors.values() if error is not None]
        return Conclusion(self.bound, self._error_of_means(q, known) if len(known) == len(errors) else None)

    @property
    def _searching(self) -> bool:
        return self.roster.gradient.tether is not None

    def _search(self) -> None:
        roster = self.roster
        roster.drop(roster.duplicates(_SAME_MODE * (2 + roster.q.dim)))
        roster.drop(roster.negligible())
        active = roster.active()
        found = [one.resting for one in active.values()]
        self.waited += any(found)
        if not all(found) and self.waited < _PATIENCE:
            return
        lost = [slot for slot, one in active.items() if not one.comparable]
        self.lost = len(lost)
        roster.drop(lost)
        roster.q.weights.assign({slot: one.level for slot, one in roster.active().items()})
        roster.gradient.tether = None
        roster.restart(roster.q.active)

    def _refine(self) -> None:
        roster = self.roster
        if roster.drop(roster.negligible()) or not all(one.resting for one in roster.active().values()):
            return
        if roster.drop(roster.duplicates(_SAME_MODE)):
            roster.restart(roster.q.active)
        elif not roster.split(self.tolerance / 4):
            self.converged = roster.weight_error() <= _WEIGHT_TOLERANCE * self.tolerance

    def _error_of_means(self, q: GaussianMixture, errors: list[Tensor]) -> Tensor:
        """In sds of the whole, from each component's own error and from that of its weight."""
        mixture, shares = q(), q.weights.shares()[q.active, None]
        members = mixture.component_distribution
        levels = shares.new_tensor([min(self.roster.level_error(slot), 1.0) for slot in q.active])
        moves = (torch.stack(errors) * members.stddev).hypot(levels[:, None] * (members.mean - mixture.mean))
        return (shares * moves).norm(dim=0) / mixture.stddev
