"""Waves: the small batches of an emulator that picks its own runs, as in history matching."""

import math
from dataclasses import dataclass

from torchvbsl.auto.batches import FEWEST_TO_CONFIRM, SMALLEST
from torchvbsl.auto.state import Round, State

FEW_ROWS = 400
"""Past this many rows, an emulator that picks its runs gives way to those that need more rows."""
_GROWTH_IF_DETERMINISTIC, _GROWTH_IF_RANDOM = 1 / 6, 1 / 3
_MOST_REFITS = 6
_UNSETTLED = math.log(1.5)
"""The stored rows are fitted again while the log width of the proposal falls by more than this."""
_ERROR_POWER = 1.5
"""For a deterministic simulator, the error falls as about this power of the number of runs."""


@dataclass(frozen=True)
class Waves:
    """The rules for the size of a wave, for `dim` parameters."""

    dim: int

    def size(self, now: Round, stored: int) -> int:
        growth = _GROWTH_IF_DETERMINISTIC if now.sampled.emulator.interpolates else _GROWTH_IF_RANDOM
        return int(max(SMALLEST, self.dim + 2, growth * stored))

    def has_unused_rows(self, state: State, now: Round) -> bool:
        """Whether the rows at hand may say more, once they are fitted around the new posterior."""
        before, after = now.rows.region, now.sampled.proposal.region()
        narrowing = float((before.scale.diagonal() / after.scale.diagonal()).log().mean())
        # Only a deterministic simulator's rows say much of a place where none of them lies.
        is_held = (
            now.sampled.emulator.interpolates
            or now.sampled.proposal.covers(now.rows.unconstrained).sum() >= 2 * SMALLEST
        )
        return bool(is_held) and state.idle_rounds < _MOST_REFITS and narrowing > _UNSETTLED

    def needed(self, now: Round, stored: int, shortage: float) -> float:
        """The further runs that would divide the error's variance by `shortage`, and confirm the result."""
        if now.sampled.emulator.interpolates:
            return max(self.size(now, stored), stored * (shortage ** (0.5 / _ERROR_POWER) - 1))
        return max(FEWEST_TO_CONFIRM, now.sampled.emulator.size * (shortage - 1))
