"""Model selection: which emulators may describe a simulator, and which of them does it best."""

from collections.abc import Callable

from torch import Tensor

from torchvbsl.auto.check import Check
from torchvbsl.emulators import Emulator, EmulatorSettings, Neural, Polynomial, Rows
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.on_grid import OnGrid
from torchvbsl.emulators.polynomial import RankPolynomial

BURN_IN = "ranks"
"""The emulator that leads from the start to the posterior, and is never selected there."""
MOST_FOR_A_COVARIANCE = 600
"""With more summaries than this, only learned ones are used unless the user asks otherwise."""
_FEWEST_ROWS = 150
_CLEAR, _CLOSE = 1.5, 3.0
"""In standard errors: the lead that is selected, and the lag of a candidate that is soon tried again."""


class Candidates(dict[str, EmulatorSettings]):
    """Emulators by name, the cheapest first."""

    @classmethod
    def of(cls, chosen: EmulatorSettings | None, learn: bool | None, summary_count: int) -> "Candidates":
        """From the user's `emulator` and `learn_summaries`."""
        long = summary_count > MOST_FOR_A_COVARIANCE
        found: dict[str, EmulatorSettings] = (
            {} if long and learn is not False else {BURN_IN: RankPolynomial()}
        )
        networks = chosen is None or chosen.is_neural
        if learn or (long and learn is None):
            return cls(found | {"learned": LearnedSummaries(None if networks else chosen)})
        given = {"polynomial": Polynomial(), "neural": Neural()} if chosen is None else {"chosen": chosen}
        return cls(found | given | ({"learned": LearnedSummaries()} if networks and learn is None else {}))

    def on_grid(self, centred: Callable[[Tensor], Tensor]) -> "Candidates":
        return Candidates({name: OnGrid(settings, centred) for name, settings in self.items()})

    @property
    def first(self) -> str:
        return next(iter(self))

    @property
    def names(self) -> list[str]:
        """Of those that can be selected."""
        return [name for name in self if name != BURN_IN]

    def select(
        self,
        present: str,
        its_check: Check,
        retry_at: dict[str, int],
        rows: Rows,
        test: Callable[[Emulator], Check | None],
    ) -> tuple[str, Check, dict[str, int]]:
        """Fits each candidate that is due at this many rows. Returns the best, its check and new `retry_at`.

        A tie goes to the cheapest, and then to the `present` one.
        """
        checks, cheapest = {present: its_check}, self.names[0]
        for name in self.names:
            fewest = max(_FEWEST_ROWS, self[name].fewest_rows(rows.region.dim, len(rows.observed)))
            is_due = name == cheapest or len(rows.unconstrained) >= retry_at.get(name, 0)
            if name != present and is_due and rows.useful >= fewest:
                checks[name] = test(self[name].fit(rows)) or its_check
        if len(checks) == 1:
            return present, its_check, retry_at
        best, *others = sorted(checks, key=lambda name: (name != cheapest, name != present))
        for name in others:
            lead, error = checks[name].lead(checks[best])
            best = name if lead > _CLEAR * error else best
        leads = {name: checks[best].lead(found) for name, found in checks.items()}
        waits = {name: 5.0 if lead > _CLOSE * error else 2.5 for name, (lead, error) in leads.items()}
        return (
            best,
            checks[best],
            retry_at | {name: int(wait * len(rows.unconstrained)) for name, wait in waits.items()},
        )
