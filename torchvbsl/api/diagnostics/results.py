"""The results of `diagnose`: a `Diagnosis`, which holds a `Check` under each name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_WORDS = {True: "passed", False: "FAILED", None: "not judged"}


@dataclass(frozen=True)
class Check:
    """The outcome of one check."""

    passed: bool | None
    """None if the check could not be run, or could not tell."""
    sentence: str
    """The verdict, and what to do about it."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Plain numbers, lists of them, or dicts of them by summary or parameter."""
    draw: Callable[[], "Figure"] | None = field(default=None, repr=False)

    def plot(self) -> "Figure":
        if self.draw is None:
            raise ValueError(f"There is nothing to plot. {self.sentence}")
        return self.draw()

    def __str__(self) -> str:
        return f"{_WORDS[self.passed]}. {self.sentence}"


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Mapping[str, Check]):
    """The checks by name. Printing it gives a line for each."""

    checks: dict[str, Check]
    num_simulations: int
    seed: int

    @property
    def warnings(self) -> list[str]:
        return [check.sentence for check in self.values() if check.passed is False]

    @property
    def passed(self) -> bool:
        """True only if every check was judged, and passed."""
        return all(check.passed for check in self.values())

    def summary(self) -> "DataFrame":
        import pandas as pd

        rows = {name: {"verdict": _WORDS[c.passed], "sentence": c.sentence} for name, c in self.items()}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __getitem__(self, name: str) -> Check:
        if name not in self.checks:
            raise KeyError(f"No check {name!r} was run. There are: {', '.join(self.checks)}.")
        return self.checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.checks)

    def __len__(self) -> int:
        return len(self.checks)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {check}" for name, check in self.items())


def by_label(labels: list[str], values: Any) -> dict[str, float]:
    return dict(zip(labels, values.tolist(), strict=True))


def too_few(valid: int, needed: int) -> Check:
    return Check(
        None, f"This check needs {needed:,} valid simulations and had {valid:,}: raise max_simulations."
    )
