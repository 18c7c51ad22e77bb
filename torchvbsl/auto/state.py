"""What one round of the loop hands to the next."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchvbsl.auto.mixtures import Mixture


@dataclass(frozen=True)
class State:
    leader: str
    """The entrant to fit."""
    posterior: Mixture
    proposal: Mixture
    """Where the latest batch was drawn."""
    fitted: int = 0
    """How many of the stored rows the round fits. Any after them are its fresh batch. 0: all."""
    rounds: int = 0
    free_rounds: int = 0
    """Rounds in a row that simulated nothing."""
    due: dict[str, int] = field(default_factory=dict)
    """At how many stored rows each entrant is tried again. Empty until the first contest."""
    passed: bool = False
    """Whether the latest batch bore out the emulator before it."""
    rejections: int = 0
    score: float | None = None
    """That emulator's held-out score."""
    moments: tuple[Tensor, Tensor] | None = None
    error: Tensor | None = None
    """Its posterior's means and sds, and their errors."""

    def encode(self) -> dict[str, Any]:
        return vars(self) | {"posterior": list(self.posterior), "proposal": list(self.proposal)}

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "State":
        mixtures: dict[str, Any] = {name: Mixture(*content[name]) for name in ("posterior", "proposal")}
        return cls(**content | mixtures)
