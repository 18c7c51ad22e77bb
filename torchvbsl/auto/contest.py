"""Which emulators may describe a simulator, and which of them does it best."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchvbsl.auto.check import Check
from torchvbsl.emulators import Emulator, EmulatorSettings, Neural, Polynomial, Rows
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.on_grid import OnGrid
from torchvbsl.emulators.polynomial import RankPolynomial

TRAVELLER = "ranks"
"""The entrant that leads from the start to the posterior, and takes no part in contests."""
MOST_FOR_A_COVARIANCE = 600
"""With more summaries than this, only learned ones are used unless the user asks otherwise."""
_FEWEST_ROWS = 150
_CLEAR, _CLOSE = 1.5, 3.0
"""In standard errors: the lead that wins a contest, and the lag of an entrant that may yet win one."""


@dataclass(frozen=True)
class Field:
    """The entrants by name, the cheapest first."""

    entrants: dict[str, EmulatorSettings]

    @classmethod
    def of(cls, chosen: EmulatorSettings | None, learn: bool | None, summary_count: int) -> "Field":
        long = summary_count > MOST_FOR_A_COVARIANCE
        entrants: dict[str, EmulatorSettings] = {}
        if not (long and learn is not False):
            entrants[TRAVELLER] = RankPolynomial()
        networks = chosen is None or type(chosen) is Neural
        if learn or (long and learn is None):
            return cls(entrants | {"learned": LearnedSummaries(None if networks else chosen)})
        given = {"polynomial": Polynomial(), "neural": Neural()} if chosen is None else {"chosen": chosen}
        return cls(entrants | given | ({"learned": LearnedSummaries()} if networks and learn is None else {}))

    def on_grid(self, centred: Callable[[Tensor], Tensor]) -> "Field":
        return Field({name: OnGrid(settings, centred) for name, settings in self.entrants.items()})

    @property
    def contenders(self) -> list[str]:
        return [name for name in self.entrants if name != TRAVELLER]

    def hold(
        self,
        leader: str,
        standing: Check,
        due: dict[str, int],
        rows: Rows,
        judge: Callable[[Emulator], Check | None],
    ) -> tuple[str, Check, dict[str, int]]:
        """Fits each entrant that is `due` at this many rows. Returns the winner, its check and new dues.

        A tie goes to the cheapest, and then to the leader.
        """
        checks, cheapest = {leader: standing}, self.contenders[0]
        for name in self.contenders:
            settings = self.entrants[name]
            fewest = max(_FEWEST_ROWS, settings.fewest_rows(rows.region.dim, len(rows.observed)))
            is_due = name == cheapest or len(rows.free) >= due.get(name, 0)
            if name != leader and is_due and rows.useful >= fewest:
                checks[name] = judge(settings.fit(rows)) or standing
        if len(checks) == 1:
            return leader, standing, due
        winner, *others = sorted(checks, key=lambda name: (name != cheapest, name != leader))
        for name in others:
            lead, error = checks[name].lead(checks[winner])
            winner = name if lead > _CLEAR * error else winner
        leads = {name: checks[winner].lead(found) for name, found in checks.items()}
        waits = {name: 5.0 if lead > _CLOSE * error else 2.5 for name, (lead, error) in leads.items()}
        return (
            winner,
            checks[winner],
            due | {name: int(wait * len(rows.free)) for name, wait in waits.items()},
        )
