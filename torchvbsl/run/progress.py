"""The progress bar, which shows the verdict so far, the phase and the time left."""

import math
import sys
import time

from tqdm import tqdm

from torchvbsl.run.budget import Budget
from torchvbsl.run.grades import GRADES

_SECONDS_A_FRAME = 0.25
_SPINNER = "|/-\\"
_COUNTED, _COUNTED_OF_TOTAL = "{n_fmt} simulations", "{n_fmt}/{total_fmt} simulations {bar:10}"


class Progress:
    """A progress bar that is redrawn whenever the budget is consulted, so it moves during training too."""

    def __init__(self, budget: Budget, shown: bool) -> None:
        self._budget, self._spent_before = budget, budget.spent
        self._figures: dict[str, float] = {}
        self.phase = "starting"
        self._frames, self._drawn_at = 0, -math.inf
        counted = _COUNTED_OF_TOTAL if budget.max_simulations else _COUNTED
        self._bar = tqdm(
            total=budget.max_simulations or None,
            initial=budget.spent,
            unit_scale=True,
            bar_format=counted + " {desc}",
            leave=False,
            disable=not shown,
        )
        if shown:
            budget.watch(self.draw)

    @property
    def shown(self) -> bool:
        return not self._bar.disable

    @property
    def seconds_left(self) -> float:
        """The seconds until the fit converges or a budget ends, at the pace so far. Infinite if unknown."""
        budget = self._budget
        ahead = self._figures.get("verdict/simulations_needed", math.inf)
        ahead = min(budget.remaining, max(0, ahead + self._figures.get("simulations", 0) - budget.spent))
        made = budget.spent - self._spent_before
        return min(budget.seconds_left, budget.elapsed * ahead / made if made else math.inf)

    def enter(self, phase: str) -> None:
        self.phase = phase
        self.draw()

    def update(self, figures: dict[str, float]) -> None:
        """Takes the verdict from an iteration's figures."""
        self._figures = figures
        self.draw()

    def draw(self) -> None:
        if not self.shown or time.monotonic() - self._drawn_at < _SECONDS_A_FRAME:
            return
        self._frames, self._drawn_at = self._frames + 1, time.monotonic()
        figures, left = self._figures, self.seconds_left
        words = [f"grade {GRADES[int(figures.get('verdict/grade', 0))]}"]
        if "verdict/error" in figures:
            words.append(f"error {figures['verdict/error']:.2f} (target {figures['verdict/target']:.2g})")
        if math.isfinite(left):
            words.append(f"{tqdm.format_interval(left)} left")
        self._bar.set_description_str(
            ", ".join([*words, f"{self.phase} {_SPINNER[self._frames % len(_SPINNER)]}"]), refresh=False
        )
        if not self._bar.update(self._budget.spent - self._bar.n):
            self._bar.refresh()

    def write(self, sentence: str) -> None:
        if self.shown:
            self._bar.write(sentence, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
