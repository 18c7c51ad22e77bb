"""What one round of the loop finds, and what it hands to the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchvbsl.auto.mixtures import Mixture
from torchvbsl.auto.sampling import Sampled
from torchvbsl.emulators import Rows


class Round(NamedTuple):
    name: str
    """Of its emulator."""
    rows: Rows
    sampled: Sampled
    error: Tensor | None
    """`[2p]`: of each mean in sds, then of each log sd. None during burn-in."""
    confirmed: bool
    """Whether fresh rows bore the last emulator out, and this posterior lies where they were made."""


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
    modules: dict[str, Any] = field(default_factory=dict)
    """Each emulator's `state` when it was last fitted, from which it trains on."""

    def encode(self) -> dict[str, Any]:
        return vars(self) | {"posterior": list(self.posterior), "proposal": list(self.proposal)}

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "State":
        mixtures: dict[str, Any] = {name: Mixture(*content[name]) for name in ("posterior", "proposal")}
        return cls(**content | mixtures)
