"""Drops and splits a mixture's components, and keeps the state of each in step with those changes."""

import math
from collections.abc import Iterable

from torch import Tensor

from torchvbsl.families import GaussianMixture
from torchvbsl.gradients import Stratified
from torchvbsl.storage.stateful import Stateful, StatefulList
from torchvbsl.variational.mixture import shapes
from torchvbsl.variational.mixture.progress import Progress
from torchvbsl.variational.stopping import AveragedSteps

_NEGLIGIBLE = 1e-3


class Components(Stateful):
    """A mixture's components and their progress. A slot is a component's index, whether active or not.

    Any change clears `.grad`, which belongs to the mixture before the change, so the next step moves nothing.
    """

    saved = ("progress", "splits")

    def __init__(self, q: GaussianMixture, gradient: Stratified, average: bool) -> None:
        self.q, self.gradient, self._average = q, gradient, average
        self.progress = StatefulList(self._new_progress() for _ in range(len(q.gaussians)))
        self.splits = 0

    def active(self) -> dict[int, Progress]:
        return {slot: self.progress[slot] for slot in self.q.active}

    def restart(self, slots: Iterable[int]) -> None:
        """Resets the gradient estimators and the progress of components whose target has changed."""
        for slot in slots:
            self.gradient.forget(slot)
            self.progress[slot] = self._new_progress()
        self.q.zero_grad()

    def drop(self, slots: list[int]) -> bool:
        if slots:
            self.q.weights.assign(
                {slot: logit for slot, logit in self._logits().items() if slot not in slots}
            )
            self.restart(slots)
        return bool(slots)

    def negligible(self) -> list[int]:
        """The slots whose weight would be tiny even if every lower bound's error went in their favour."""
        known = {
            slot: one
            for slot, one in self.active().items()
            if one.comparable and one.possible_gain < math.inf
        }
        best = max(
            (slot for slot in known if known[slot].converged), key=lambda s: known[s].elbo, default=None
        )
        if best is None:
            return []
        bar = known[best].elbo + math.log(_NEGLIGIBLE)
        low = [slot for slot, one in known.items() if one.elbo + one.possible_gain < bar]
        return [
            slot
            for slot in low
            if known[slot].elbo
            + known[slot].possible_gain
            + 4 * (self.elbo_error(slot) + self.elbo_error(best))
            < bar
        ]

    def duplicates(self, separation: float) -> list[int]:
        """The slots whose component is within `separation` of a converged one, which is kept instead."""
        active = self.active()
        kept: list[int] = []
        repeated = []
        for slot in sorted(active, key=lambda s: (not active[s].converged, -active[s].elbo)):
            component = self.q.component(slot)
            if any(shapes.separation(self.q.component(other), component) < separation for other in kept):
                repeated.append(slot)
            elif active[slot].converged:
                kept.append(slot)
        return repeated

    @property
    def room(self) -> list[int]:
        """The slots that a split may fill. A limit on splits ends any cycle of splitting and dropping."""
        unused = [slot for slot in range(len(self.progress)) if slot not in self.q.active]
        return unused[: max(0, 2 * len(self.progress) - self.splits)]

    def split(self, worthwhile: float) -> bool:
        """Splits each component whose misfit costs the mixture over `worthwhile` nats, the worst first."""
        room = self.room
        if not room:
            return False
        shares, logits, mixture = self.q.weights.shares().tolist(), self._logits(), self.q()
        costs: dict[int, tuple[float, Tensor]] = {}
        for slot, one in self.active().items():
            if one.converged and one.draws is not None:
                theta, log_joint = one.draws
                gaps = log_joint - mixture.log_prob(theta)
                found = shapes.shape_error(self.q.component(slot), theta, gaps)
                if shares[slot] * found.nats > worthwhile:
                    costs[slot] = shares[slot] * found.nats, found.axis
        for parent, child in zip(sorted(costs, key=lambda slot: -costs[slot][0]), room, strict=False):
            shapes.split(self.q.component(parent), self.q.component(child), costs[parent][1])
            logits[parent] = logits[child] = logits[parent] - math.log(2)
            self.splits += 1
        if costs:
            self.q.weights.assign(logits)
            self.restart(self.q.active)
        return bool(costs)

    def elbo_error(self, slot: int) -> float:
        return self.progress[slot].elbo_error()

    def weight_error(self) -> float:
        """The largest Monte Carlo error of a weight."""
        shares = self.q.weights.shares()[self.q.active]
        if len(shares) == 1:
            return 0.0
        errors = shares.new_tensor([self.elbo_error(slot) for slot in self.q.active])
        return float(((shares.diag() - shares.outer(shares)) * errors).norm(dim=1).max())

    def _logits(self) -> dict[int, float]:
        return dict(zip(self.q.active, self.q.weights.logits[self.q.active].tolist(), strict=True))

    def _new_progress(self) -> Progress:
        return Progress(AveragedSteps(math.inf, self._average, self.gradient.overlap))
