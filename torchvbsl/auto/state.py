"""What one round of the loop finds, and what it hands to the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchvbsl.auto.obstacles import Obstacle
from torchvbsl.auto.sampling import Sampled
from torchvbsl.emulators import Rows
from torchvbsl.particles.mixtures import Mixture


class Round(NamedTuple):
    """One round's emulator and posterior, with their errors and checks."""

    name: str
    """The name of the round's emulator among the candidates."""
    rows: Rows
    sampled: Sampled
    obstacle: Obstacle | None
    """The failed check that allows the lowest grade. None if fresh rows have confirmed the posterior."""
    own_error: Tensor | None = None
    """`[2p]`: the error from the emulator's own uncertainty, in unconstrained coordinates."""
    error: Tensor | None = None
    """`[2p]`: the error of each mean in sds, then of each log sd. None on the way to the posterior."""
    mismatch: str | None = None
    """A warning if the model cannot reproduce the data."""
    shape_error: float = 0.0
    """The error of the log density, in nats for each parameter. It covers correlations and curves too."""

    @property
    def ceiling(self) -> str:
        """The best grade that the round's checks allow."""
        return "none" if self.mismatch else "converged" if self.obstacle is None else self.obstacle.ceiling


@dataclass(frozen=True)
class State:
    """What one round hands to the next. With the store, it is all that a checkpoint needs of the loop."""

    selected: str
    """The name of the emulator to fit."""
    posterior: Mixture
    proposal: Mixture
    """The distribution from which the latest batch was drawn."""
    fitted: int = 0
    """The number of stored rows that the round fits, or 0 for all. Any later rows are its fresh batch."""
    rounds: int = 0
    idle_rounds: int = 0
    """The number of successive rounds that simulated nothing."""
    retry_at: dict[str, int] = field(default_factory=dict)
    """The number of stored rows at which each emulator is tried again. Empty until the first selection."""
    tried_in: dict[str, float] = field(default_factory=dict)
    """The log width of the proposal under which each emulator was last tried."""
    passed: bool = False
    """Whether the latest batch confirmed the emulator that was fitted before it."""
    rejections: int = 0
    score: float | None = None
    """The mean held-out score in the latest check."""
    moments: tuple[Tensor, Tensor] | None = None
    """The means and sds of the posterior that was last checked."""
    error: Tensor | None = None
    """`[2p]`: the errors of those moments from the emulator's own uncertainty."""
    shift: tuple[Tensor, Tensor] | None = None
    """The latest check's estimate of the bias in those moments, and its standard error."""
    checked: str | None = None
    """The name of the emulator that gave `moments`. It differs from `selected` if a rival has since won."""
    checked_rows: int = 0
    agreed: bool = False
    """Whether the latest check found no fault, even if it had too few rows to confirm anything."""
    modules: dict[str, Any] = field(default_factory=dict)
    """Each emulator's `state` when it was last fitted, from which it resumes training."""

    def encode(self) -> dict[str, Any]:
        return vars(self) | {"posterior": list(self.posterior), "proposal": list(self.proposal)}

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "State":
        mixtures: dict[str, Any] = {name: Mixture(*content[name]) for name in ("posterior", "proposal")}
        return cls(**content | mixtures)
