"""What one round of the loop finds, and what it hands to the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchvbsl.auto.obstacles import Obstacle
from torchvbsl.auto.sampling import Sampled
from torchvbsl.emulators import Rows
from torchvbsl.particles.mixtures import Mixture


class Round(NamedTuple):
    name: str
    """Of its emulator."""
    rows: Rows
    sampled: Sampled
    obstacle: Obstacle | None
    """The worst check that stands in its way. None if fresh rows have confirmed the posterior."""
    own_error: Tensor | None = None
    """`[2p]`: the part of the error that the emulator knows of, in unconstrained coordinates."""
    error: Tensor | None = None
    """`[2p]`: of each parameter's mean in sds, then of each log sd. None on the way to the posterior."""
    mismatch: str | None = None
    """A sentence if the model cannot reproduce the data."""
    shape_error: float = 0.0
    """The error of the log density, in nats for each parameter. It covers correlations and curves too."""

    @property
    def ceiling(self) -> str:
        """The best grade that its checks allow."""
        return "none" if self.mismatch else "converged" if self.obstacle is None else self.obstacle.ceiling


@dataclass(frozen=True)
class State:
    selected: str
    """The name of the emulator to fit."""
    posterior: Mixture
    proposal: Mixture
    """Where the latest batch was drawn."""
    fitted: int = 0
    """How many of the stored rows the round fits. Any after them are its fresh batch. 0: all."""
    rounds: int = 0
    idle_rounds: int = 0
    """Rounds in a row that simulated nothing."""
    retry_at: dict[str, int] = field(default_factory=dict)
    """At how many stored rows each emulator is tried again. Empty until the first selection."""
    tried_in: dict[str, float] = field(default_factory=dict)
    """The log width of the proposal in which each was last tried."""
    passed: bool = False
    """Whether the latest batch bore out the emulator before it."""
    rejections: int = 0
    score: float | None = None
    """That emulator's held-out score."""
    moments: tuple[Tensor, Tensor] | None = None
    error: Tensor | None = None
    """Its posterior's means and sds, and their errors."""
    shift: tuple[Tensor, Tensor] | None = None
    """The latest check's shift of those means and sds, and the noise in that."""
    checked: str | None = None
    """The name of the emulator that gave `moments`. It differs from `selected` if a rival has since won."""
    checked_rows: int = 0
    agreed: bool = False
    """Whether that check found no fault, even if it had too few rows to confirm anything."""
    modules: dict[str, Any] = field(default_factory=dict)
    """Each emulator's `state` when it was last fitted, from which it trains on."""

    def encode(self) -> dict[str, Any]:
        return vars(self) | {"posterior": list(self.posterior), "proposal": list(self.proposal)}

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "State":
        mixtures: dict[str, Any] = {name: Mixture(*content[name]) for name in ("posterior", "proposal")}
        return cls(**content | mixtures)
