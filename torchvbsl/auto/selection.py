"""Model selection: which emulators may describe a simulator, and which of them does it best."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn
from torch.linalg import LinAlgError

from torchvbsl.auto.check import HeldOutCheck
from torchvbsl.auto.errors import own_error
from torchvbsl.auto.state import State
from torchvbsl.emulators import (
    Emulator,
    EmulatorSettings,
    GaussianProcess,
    IndependentValues,
    Neighbourhoods,
    Neural,
    Polynomial,
    Readings,
    Rows,
)
from torchvbsl.emulators.lattice import lattice_name, positions_of
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.on_grid import OnGrid
from torchvbsl.emulators.polynomial import RankPolynomial

BURN_IN = "ranks"
"""The name of the emulator that leads from the start to the posterior, and never gives the result."""
MOST_FOR_A_COVARIANCE = 600
"""With more summaries than this, no emulator that needs their covariance is used unless the user asks."""
_MOST_RAW_FOR_BURN_IN = 64
_MOST_RAW_FOR_LEARNING = 1500
_FEWEST_READINGS, _FEWEST_POSITIONS = 8, 12
_FEWEST_ROWS = 150
_CLEAR = 1.5
"""A candidate replaces the preferred one if its held-out score leads by this many standard errors."""
_HUNGRY = 2.0
"""An emulator whose error is this many times the smallest would need far more rows, and is not preferred."""
_LEAST_ERROR = 0.015
"""The least standard error of a lead, in nats a row, so that a trifling lead changes no choice."""
_NARROWER = math.log(3)
"""A beaten candidate is tried again once the log width of the proposal has fallen by this much."""
_WAITS = ((12.0, 40.0), (8.0, 12.0), (3.0, 5.0), (-1e9, 2.5))
"""Pairs of a lag in standard errors, and the factor by which the rows must grow before another try."""


class Entrant(NamedTuple):
    """A fitted candidate and its result on the held-out rows."""

    emulator: Emulator
    check: HeldOutCheck


class Candidates(dict[str, EmulatorSettings]):
    """The settings of the emulators that may be selected, by name, the cheapest first."""

    @classmethod
    def of(
        cls,
        chosen: EmulatorSettings | None,
        learn: bool | None,
        embedding: nn.Module | None,
        summary_count: int,
        places: Tensor | None,
    ) -> "Candidates":
        """The candidates that suit the data and the user's settings. `places` is as in `Rows`."""
        is_long, has_positions = (
            summary_count > MOST_FOR_A_COVARIANCE,
            positions_of(places) >= _FEWEST_POSITIONS,
        )
        is_raw = has_positions and summary_count > _MOST_RAW_FOR_BURN_IN
        burn_in: dict[str, EmulatorSettings] = (
            {} if is_long and learn is not False else {BURN_IN: RankPolynomial()}
        )
        networks = chosen is None or chosen.is_neural
        if chosen is not None and chosen.takes_any_length:
            return cls(({} if is_raw else burn_in) | {"chosen": chosen})
        if learn or embedding is not None or (chosen is not None and is_long and learn is None):
            learned = LearnedSummaries(None if networks else chosen, embedding, convolves=True)
            return cls(({} if is_raw else burn_in) | {"learned": learned})
        learns = networks and learn is None and not (is_raw and summary_count > _MOST_RAW_FOR_LEARNING)
        last = {"learned": LearnedSummaries()} if learns else {}
        if chosen is not None:
            return cls(burn_in | {"chosen": chosen} | last)
        structures: dict[str, EmulatorSettings] = (
            {"readings": Readings()} if summary_count >= _FEWEST_READINGS else {}
        )
        if places is not None and has_positions:
            structures |= {
                "sample": IndependentValues(),
                lattice_name(places): Neighbourhoods(),
            }
        if not burn_in:
            return cls(structures | last)
        if is_raw:
            return cls(structures | {"polynomial": Polynomial(), "neural": Neural()} | last)
        return cls(burn_in | {"polynomial": Polynomial()} | structures | {"neural": Neural()} | last)

    def led_by_a_process(self) -> "Candidates":
        """These candidates after a Gaussian process, which replaces the burn-in and can also be selected."""
        return Candidates({"gaussian_process": GaussianProcess()} | {name: self[name] for name in self.names})

    def joined_by_a_process(self) -> "Candidates":
        return Candidates(self | {"gaussian_process": GaussianProcess()})

    def on_grid(self, centred: Callable[[Tensor], Tensor]) -> "Candidates":
        return Candidates({name: OnGrid(settings, centred) for name, settings in self.items()})

    @property
    def first(self) -> str:
        return next(iter(self))

    @property
    def first_for_batches(self) -> EmulatorSettings:
        """The first candidate that does not pick its own runs, or else the very first."""
        return next((settings for settings in self.values() if not settings.designs), self[self.first])

    @property
    def names(self) -> list[str]:
        """The names of the candidates that can give the result: all but the burn-in."""
        return [name for name in self if name != BURN_IN]

    def fit(self, name: str, rows: Rows, state: State) -> Emulator:
        """Fits the candidate `name`, resuming its training from an earlier round."""
        return self[name].fit(dataclasses.replace(rows, earlier=state.modules.get(name)))

    def select(
        self,
        state: State,
        present: Entrant,
        rows: Rows,
        test: Callable[[Emulator], HeldOutCheck | None],
        passes: Callable[[HeldOutCheck], bool],
        draws: Tensor,
        final_rows: int,
    ) -> tuple[State, HeldOutCheck]:
        """Returns the state with the best candidate selected, and that candidate's check.

        Each candidate that is due is fitted in turn, until one has a structure that its rows and its check
        confirm. `draws` are the posterior's. `final_rows` is the size of the fresh batch if that spent the
        budget, so that no later selection can follow, and otherwise 0.
        """
        entrants, waits, stored = {state.selected: present}, {}, len(rows.unconstrained)
        for name in self.names:
            if name != state.selected and self._is_due(name, rows, state, final_rows):
                waits[name] = _WAITS[-1][1]
                emulator = self._rival(name, rows, state)
                # Readings are a candidate only for as long as their own rows bear them out.
                if emulator is not None and not (name == "readings" and emulator.lacks_fit):
                    entrants[name] = Entrant(emulator, test(emulator) or present.check)
            own = entrants.get(name)
            if own and own.emulator.exhaustive and passes(own.check) and _lag(own, present) < _CLEAR:
                break
        if not waits:
            return state, present.check

        errors = {
            name: float(own_error(self[name], entrant.emulator, rows, draws)[0].max())
            for name, entrant in entrants.items()
        }

        def preference(name: str) -> tuple[bool, ...]:
            """A sort key: if scores are alike the cheapest leads, unless it needs far more rows."""
            emulator = entrants[name].emulator
            is_refuted = name == "readings" and emulator.lacks_fit
            fails, is_hungry = not passes(entrants[name].check), errors[name] > _HUNGRY * min(errors.values())
            is_sound = emulator.exhaustive and not fails
            return is_refuted, not is_sound, is_hungry, name != self.names[0], fails, name != state.selected

        best, *others = sorted(entrants, key=preference)
        for name in others:
            # Among emulators that are all worse than a guess, a lead says nothing.
            is_telling = entrants[name].check.scores.mean() > 0 or entrants[best].emulator.factors == 1
            # A lead must be clear only to beat a regression, or to be worth a change of course.
            is_regression = entrants[best].emulator.local or entrants[best].emulator.designs
            clear = 0.0 if final_rows and not is_regression else _CLEAR
            best = name if is_telling and _lag(entrants[best], entrants[name]) > clear else best
        for name, entrant in entrants.items():
            waits[name] = next(wait for lag, wait in _WAITS if _lag(entrant, entrants[best]) > lag)
        return dataclasses.replace(
            state,
            selected=best,
            retry_at=state.retry_at | {name: int(wait * stored) for name, wait in waits.items()},
            tried_in=state.tried_in | dict.fromkeys(waits, _log_width(rows)),
            modules=state.modules | {name: entrant.emulator.state() for name, entrant in entrants.items()},
        ), entrants[best].check

    def _rival(self, name: str, rows: Rows, state: State) -> Emulator | None:
        """Fits the candidate `name`. Returns None if it does not suit the rows, or fails numerically."""
        try:
            return self.fit(name, rows, state) if self[name].suits(rows) else None
        except LinAlgError:
            return None

    def _is_due(self, name: str, rows: Rows, state: State, final_rows: int) -> bool:
        """Whether to try the candidate `name` in this round.

        The polynomial that follows the burn-in is so cheap that it never waits. Learned summaries wait until
        the structures have had their turn, since under a vague prior they start well and then stall.
        """
        fewest = self[name].fewest_rows(rows.region.dim, len(rows.observed))
        fewest = fewest if final_rows else max(fewest, _FEWEST_ROWS)
        is_cheap = name == self.names[0] and BURN_IN in self
        if name == "learned" and state.selected == "readings" and "sample" in self:
            return False
        has_waited = len(rows.unconstrained) + final_rows >= state.retry_at.get(name, 0)
        has_moved = _log_width(rows) < state.tried_in.get(name, -math.inf) - _NARROWER
        return rows.near_count >= fewest and (is_cheap or has_waited or has_moved)


def _log_width(rows: Rows) -> float:
    return float(rows.region.scale.diagonal().log().mean())


def _lag(entrant: Entrant, other: Entrant) -> float:
    """The number of standard errors by which the held-out score of `entrant` falls short of `other`'s."""
    lead, error = other.check.lead(entrant.check)
    return lead / max(error, _LEAST_ERROR)
