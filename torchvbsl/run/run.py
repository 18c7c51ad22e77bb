"""The one owner of a fit's budget, seeds, warnings, curves, progress bar and checkpoint."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchvbsl.run.budget import Budget
from torchvbsl.run.checkpoint import Checkpoint
from torchvbsl.run.dashboard import Dashboard
from torchvbsl.run.progress import Progress
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.storage.stateful import Stateful

INTERRUPTED = "An interruption came"


class InferenceWarning(UserWarning):
    """The category of the sentences in `Posterior.warnings`."""


class Curves(NamedTuple):
    """What a run needs to know of its problem to plot its progress."""

    names: Sequence[str] = ()
    errors: Callable[[dict[str, float]], dict[str, float]] | None = None
    """A function from an iteration's figures to their errors against a reference."""


class Run(Stateful):
    """The state of one fit that every method shares. As a context, it holds back Ctrl-C and cleans up."""

    saved = ("budget", "seeds_drawn", "warnings", "timeouts", "first_timeout")

    def __init__(
        self,
        seed: int | None = None,
        budget: Budget | None = None,
        directory: Path | None = None,
        resume: bool = False,
        progress: bool = False,
        device: torch.device | str = "cpu",
        restored: dict[str, Any] | None = None,
        curves: Curves | None = None,
    ) -> None:
        self.budget = budget or Budget()
        self.directory = directory
        self.checkpoint = Checkpoint(directory, resume, torch.device(device), restored)
        if seed is None:
            seed = self.checkpoint.identity.get("seed")
        self.seed = int(torch.randint(2**31, (), device="cpu") if seed is None else seed)
        self.seeds_drawn = 0
        self.warnings: list[str] = []
        self.notices: list[str] = []
        """Messages that the user need not act on.

        They are not saved, since a resumed run makes them again.
        """
        self.timeouts, self.first_timeout = 0, ""
        """How many rows overran `timeout`, and where the first did."""
        self.overdue: str | None = None
        """A warning about the call that was far too slow when the run was cut short."""
        self.history: list[dict[str, float]] = []
        self._curves = curves or Curves()
        self._encoded: list[str] = []
        self._shown_at = -1
        self.checkpoint.track("run", self)
        self._dashboard: Dashboard | None = None
        self._progress = Progress(self.budget, progress)

    def __enter__(self) -> Self:
        try:
            # The seed is recorded as text, since it may exceed 64 bits.
            self.checkpoint.identify({"seed": str(self.seed)})
        except ValueError:
            self.checkpoint.release()
            raise
        self.budget.interruption.hold()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        try:
            self._progress.close()
            if self._dashboard is not None:
                # After a fault, a full disk for one, the first error is the one to show.
                with nullcontext() if kind is None else suppress(OSError):
                    self._dashboard.close()
            if kind is None:
                self.checkpoint.save_identity()
            if self.checkpoint.exists:  # Input that the pilot refuses must leave no files.
                with nullcontext() if kind is None else suppress(OSError):
                    self.checkpoint.flush()
        finally:
            self.checkpoint.release()
            self.budget.interruption.release()

    def state_dict(self) -> dict[str, Any]:
        # Each row is encoded once. Pickling them all at every iteration would slow a long run down.
        self._encoded += [json.dumps(row, default=float) for row in self.history[len(self._encoded) :]]
        return super().state_dict() | {"history": f"[{','.join(self._encoded)}]"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.history, self._encoded = json.loads(state["history"]), []

    @property
    def dashboard(self) -> Dashboard | None:
        """The TensorBoard writer, which is opened on first use, so that refused input leaves no files."""
        if self._dashboard is None and self.directory is not None:
            self._dashboard = Dashboard(self.directory, self.history)
        return self._dashboard

    def next_seed(self) -> int:
        """The run's next seed. All of a fit's randomness comes from this counter, so a resume is exact."""
        self.seeds_drawn += 1
        return derive_seed(self.seed, self.seeds_drawn)

    def generator(self) -> torch.Generator:
        """A fresh generator on the CPU, with the run's next seed."""
        return torch.Generator().manual_seed(self.next_seed())

    def spend(self, simulations: int) -> None:
        self.budget.spend(simulations)
        self._progress.draw()

    def note_timeout(self, rows: int, where: str) -> None:
        self.timeouts, self.first_timeout = self.timeouts + rows, self.first_timeout or where

    def note_overdue(self, sentence: str | None) -> None:
        self.overdue = sentence

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    @contextmanager
    def collecting_warnings(self) -> Iterator[None]:
        """Within this context, a `UserWarning` becomes one of the posterior's own."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        for warning in caught or ():
            if issubclass(warning.category, UserWarning):
                self.warn(str(warning.message))

    def notice(self, sentence: str) -> None:
        if sentence not in self.notices:
            self.notices.append(sentence)
            self._progress.write(sentence)

    def show(self, sentence: str) -> None:
        """Prints a sentence at once beside the progress bar, but at most one between two iterations."""
        if self._shown_at != len(self.history):
            self._progress.write(sentence)
            self._shown_at = len(self.history)

    def enter(self, phase: str) -> None:
        """Says what the fit is doing now, on the progress bar and in TensorBoard."""
        if self._dashboard is not None and phase != self._progress.phase:
            self._dashboard.sentences(len(self.history), "verdict/phase", [phase])
        self._progress.enter(phase)

    def record(self, figures: dict[str, float], draws: Callable[[], Tensor] | None = None) -> None:
        """Records one iteration's figures in the history, in TensorBoard and on the progress bar.

        `draws()` gives `[n, p]` draws from the posterior so far, and is called only when histograms are due.
        """
        step = len(self.history)
        figures = {
            "simulations": self.budget.spent,
            **figures,
            **(self._curves.errors(figures) if self._curves.errors else {}),
        }
        self._progress.update(figures)
        if self.dashboard is not None:
            self.dashboard.curves(step, figures)
            # The time left stays out of the history, which must not depend on the clock.
            if math.isfinite(left := self._progress.seconds_left):
                self.dashboard.scalars(step, {"verdict/seconds_left": left})
            if draws is not None and step % (1 + step // 20) == 0:
                self.dashboard.histograms(step, list(self._curves.names), draws().cpu())
        self.history.append({"iteration": step, **figures})
