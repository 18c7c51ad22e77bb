"""Stopping rules for a noisy optimisation, and the final estimates that they give.

A unit step along the natural gradient, `λ + F⁻¹ ∇ bound`, lands near the optimum, so each iteration gives an
estimate of the optimum, whatever step the optimizer then takes. These estimates are almost independent,
unlike the iterates. Their mean is the final estimate, and their spread gives its Monte Carlo error.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector

from torchvbsl.devices import to_host
from torchvbsl.families import Family
from torchvbsl.families.memo import fixed_parameters
from torchvbsl.storage.stateful import Stateful

_RECORDED = ("values", "direction", "coordinates", "position", "shift", "bound")
_FEWEST_STEPS = 10
_NUDGE = 1e-3
_NEAR = 0.25
"""The length, in the Fisher metric, up to which a unit step is trusted. Its error is of second order."""


class StoppingRule(Stateful, ABC):
    """Watches the iterations, decides when the fit has `converged`, and gives the final estimate."""

    converged = False
    tolerance: float | None = None

    @abstractmethod
    def observe(self, q: Family, elbo: float) -> None:
        """Records an iteration. It is called with `.grad` filled, before the optimizer steps."""

    @abstractmethod
    def conclude(self, q: Family) -> "Conclusion":
        """Sets `q` to the final estimate, and returns its lower bound and errors."""

    @property
    def settled_steps(self) -> int:
        """The number of latest iterations in which `q` stayed near its present position, or 0 if unknown."""
        return 0

    def so_far(self) -> "Conclusion | None":
        """The current lower bound and errors, or None if they are not known without a `conclude`."""
        return None

    def concerns(self) -> list[str]:
        """Sentences for the posterior's warnings."""
        return []

    def details(self, final: Family) -> dict[str, Any]:
        """Entries for the posterior's `details`."""
        return {}


class Conclusion(NamedTuple):
    """The lower bound at an estimate, the estimate's errors, and the further iterations that it needs."""

    elbo: float
    error: Tensor | None
    """The `[2p]` Monte Carlo errors of the means, in sds, then of the log sds. None if they are unknown."""
    steps_needed: float | None = None


class FixedSteps(StoppingRule):
    """Stops after `steps` iterations. It suits a `q` that starts at its optimum but for a little noise."""

    def __init__(self, steps: int) -> None:
        self.steps, self.elbo = steps, math.nan

    def observe(self, q: Family, elbo: float) -> None:
        self.steps, self.elbo = self.steps - 1, elbo
        self.converged = self.steps <= 0

    def conclude(self, q: Family) -> Conclusion:
        return Conclusion(self.elbo, None)


class _Window(NamedTuple):
    """The evidence from the latest `size` iterations. It is `settled` if `q` only fluctuates in them."""

    size: int
    error: Tensor
    """The `[2p]` Monte Carlo errors of the means, in sds, then of the log sds."""
    settled: bool
    excess: float
    """The number of iterations that the tolerance requires, as a multiple of `size`."""

    @property
    def precise(self) -> bool:
        return self.excess <= 1


class AveragedSteps(StoppingRule):
    """Stops once the recent natural gradients average to about zero, with an error under `tolerance` sds."""

    saved = ("records", "converged")
    tolerance: float

    def __init__(self, tolerance: float, average: bool = True, overlap: int = 1) -> None:
        """Each run of `overlap` successive gradients shares draws, and so counts as one gradient."""
        self.tolerance, self.average, self.overlap = tolerance, average, overlap
        self.records: dict[str, Tensor] = {}
        """The recent iterations, a row each, on the CPU.

        `values` holds the parameters of `q`, `direction` the natural gradient, and `coordinates` that
        gradient in the Fisher metric. `position` holds the means and log sds, `shift` their change in a unit
        step, and `bound` the lower bound.
        """
        self._latest: _Window | None = None

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.records = {name: values.cpu() for name, values in self.records.items()}
        self._latest = self._best_window() if self.records else None

    @property
    def settled_steps(self) -> int:
        return len(self.records.get("bound", ()))

    @torch.no_grad()
    def observe(self, q: Family, elbo: float, tolerance: float | None = None) -> None:
        """Records an iteration and tests for convergence. A given `tolerance` replaces the present one."""
        self.tolerance = self.tolerance if tolerance is None else tolerance
        with fixed_parameters():
            direction = ascent_direction(q)
            coordinates = q.fisher_coordinates(direction)
        length = coordinates.norm()
        step = _NUDGE / length.clamp_min(_NUDGE)
        nudged = q.moved(direction, step)
        # Rounding can put even a nudge outside a family that is nearly singular.
        usable = length.isfinite() & q.validity(nudged)
        nudged = [new.where(usable, old) for new, old in zip(nudged, q.parameters(), strict=True)]
        flat = torch.cat([part.flatten() for part in direction])
        usable, *record = to_host(
            usable,
            parameters_to_vector(q.parameters()),
            flat,
            coordinates,
            *_marginals_and_shift(q, nudged, step),
        )
        if not usable:
            return
        record.append(usable.new_full((), elbo))
        self.records = {
            name: torch.cat([self.records[name], value[None]]) if self.records else value[None]
            for name, value in zip(_RECORDED, record, strict=True)
        }
        self._forget_distant()
        window = self._latest = self._best_window()
        self.converged = window is not None and window.settled and window.precise

    def so_far(self) -> Conclusion | None:
        window = self._latest
        if window is None or not window.settled:
            return None
        bound = float(self.records["bound"][-window.size :].mean())
        error = window.error if self.average else window.error.hypot(self._distance_from_mean(window.size))
        return Conclusion(bound, error, max(0.0, window.size * (window.excess - 1)))

    @torch.no_grad()
    def conclude(self, q: Family) -> Conclusion:
        if not self.records:
            return Conclusion(math.nan, None)
        window, conclusion = self._latest, self.so_far()
        if window is None or conclusion is None:
            return Conclusion(float(self.records["bound"][-1]), None)
        recent = {name: values[-window.size :].mean(0) for name, values in self.records.items()}
        parameters = list(q.parameters())
        pieces = (recent["values"] + recent["direction"]).split([p.numel() for p in parameters])
        values = [piece.to(p.device).view_as(p) for piece, p in zip(pieces, parameters, strict=True)]
        if self.average and q.is_valid(values):
            for parameter, value in zip(parameters, values, strict=True):
                parameter.copy_(value)
        return conclusion

    def _distance_from_mean(self, size: int) -> Tensor:
        """The last iterate's `[2p]` offsets from the window's estimate: means in sds, then log sds."""
        position, shift = (self.records[name][-size:] for name in ("position", "shift"))
        means, log_sds = (position[-1] - position.mean(0)).chunk(2)
        return torch.cat([means / position[-1].chunk(2)[1].exp(), log_sds]) - shift.mean(0)

    def _forget_distant(self) -> None:
        """Drops the records up to the last iterate that lies far from the mean of the later half."""
        position = self.records["position"]
        far = _distances(position, position[len(position) // 2 :].mean(0)) > 1
        start = min(len(far) - 1, int(far.nonzero().max()) + 1) if far.any() else 0
        self.records = {name: values[start:] for name, values in self.records.items()}

    def _best_window(self) -> _Window | None:
        """The best window among all, the last three quarters and the last half of the records."""
        count = len(self.records["bound"])
        sizes = {size for size in (count, count * 3 // 4, count // 2) if size >= _FEWEST_STEPS * self.overlap}
        windows = map(self._window, sorted(sizes))
        return min(windows, key=lambda w: (not w.settled, not w.precise, float(w.error.max())), default=None)

    def _window(self, size: int) -> _Window:
        coordinates, position, shift = (self.records[n][-size:] for n in ("coordinates", "position", "shift"))
        independent = (size - self.overlap + 1) / self.overlap
        noise = coordinates.std(0) / math.sqrt(independent)
        typical_noise = float(noise.square().mean().sqrt())
        error = shift.std(0) / math.sqrt(independent)
        settled = (
            typical_noise < _NEAR
            and bool((coordinates.mean(0).abs() < _NEAR / 2 + 3 * noise).all())
            and float(_distances(position, position.mean(0)).square().mean().sqrt()) < 0.6
        )
        means, log_sds = error.chunk(2)
        worst = max(float(means.max()), math.sqrt(2) * float(log_sds.max()), typical_noise)
        return _Window(size, error, settled, (worst / self.tolerance) ** 2)


def ascent_direction(q: Family) -> list[Tensor]:
    """The natural gradient of the bound, from `.grad`."""
    return [-part for part in q.partial_natural_gradient([p.grad for p in q.parameters()])]


def _marginals_and_shift(q: Family, nudged: list[Tensor], step: Tensor) -> tuple[Tensor, Tensor]:
    """The `[2p]` means and log sds of `q`, and their rates of change towards `nudged` (means in sds)."""
    moved = dict(zip(dict(q.named_parameters()), nudged, strict=True))
    here, there = q(), functional_call(q, moved)
    sd = here.stddev
    shift = torch.cat([(there.mean - here.mean) / sd, (there.stddev / sd).log()]) / step
    return torch.cat([here.mean, sd.log()]), shift


def _distances(position: Tensor, centre: Tensor) -> Tensor:
    """The distance of each `[2p]` row from `centre`. A unit is one sd in a mean, or a third in a log sd."""
    means, log_sds = (position - centre).chunk(2, 1)
    return torch.maximum((means / centre.chunk(2)[1].exp()).abs().amax(1), 3 * log_sds.abs().amax(1))
