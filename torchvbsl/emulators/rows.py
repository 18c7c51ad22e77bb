"""The stored simulations, as an emulator is fitted to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchvbsl.emulators.region import Region


class StatedNoise(Protocol):
    """The user's distribution of the summaries, given `[B, m]` clean outputs and `[B, p]` parameters."""

    @property
    def coordinates(self) -> Tensor:
        """The unconstrained coordinates that the simulator depends on. The others are the noise's own."""

    @property
    def columns(self) -> Tensor:
        """The parameters that the simulator gets."""

    def log_prob(self, summaries: Tensor, clean: Tensor, theta: Tensor) -> Tensor:
        """`[B]`, for `[B or 1, d]` summaries. It has a gradient in `clean`."""

    def sample(self, clean: Tensor, theta: Tensor, seed: int) -> Tensor:
        """`[B, d]`, with NaN in each row for which the noise is undefined."""


@dataclass(frozen=True)
class Rows:
    """What an emulator is fitted to. Parameters are in unconstrained coordinates, and all is float64."""

    unconstrained: Tensor
    """`[n, p]`."""
    summaries: Tensor
    """`[n, d]`. A failed simulation's row is all NaN."""
    near: Tensor
    """`[n]`: whether each row lies where the posterior may be. The others matter little."""
    nearby: Callable[[Tensor], Tensor]
    """The same for any `[B, p]` points."""
    region: Region
    """An ellipsoid around that place."""
    observed: Tensor
    """`[d]`. An emulator holds for any summaries, but must not set these aside as wild."""
    resolution: Tensor
    """`[d]`: the spacing of each summary that lives on a grid, else 0."""
    natural: Callable[[Tensor], Tensor]
    """From unconstrained coordinates to the user's units."""
    shape: tuple[int, ...] | None = None
    """Of one data set, if the summaries are the flattened data."""
    seed: int = 0
    tick: Callable[[], None] = lambda: None
    """The same function as `poll`, under the name that users' emulators know."""
    places: Tensor | None = None
    """For raw data, each entry's column of `summaries`, or -1 if it has none, in a data set's shape."""
    earlier: Any = None
    """What the same emulator's `state` gave in an earlier round, so that it can train on from there."""
    is_last: bool = False
    """Whether the budget is spent, so that the result will rest on this fit."""
    noise: StatedNoise | None = None
    clean: Tensor | None = None
    """With stated `noise`, the `[n, m]` outputs of the simulator. `summaries` are draws around them."""

    @property
    def poll(self) -> Callable[[], None]:
        """A function to call often in long work. It raises when time is up or Ctrl-C was pressed."""
        return self.tick

    @property
    def useful(self) -> int:
        """The same number as `near_count`, under the name that users' emulators know."""
        return self.near_count

    @cached_property
    def valid(self) -> Tensor:
        return self.summaries[:, 0].isfinite()

    @cached_property
    def near_count(self) -> int:
        """How many rows are both near and valid."""
        return int((self.near & self.valid).sum())

    @cached_property
    def varying(self) -> Tensor:
        """`[d]`: false for each summary that has its observed value in all the latest valid rows."""
        return (self.summaries[self.valid.nonzero()[-2000:, 0]] != self.observed).any(0)

    @cached_property
    def theta(self) -> Tensor:
        """`[n, q]`: each row's parameters in both coordinates, as an `EmulatorModule` takes them."""
        return in_both_coordinates(self.unconstrained, self.natural)

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)


def in_both_coordinates(unconstrained: Tensor, natural: Callable[[Tensor], Tensor]) -> Tensor:
    """`[..., p]` to `[..., q]`: the unconstrained coordinates, then the parameters in the user's units."""
    users = natural(unconstrained.reshape(-1, unconstrained.shape[-1]))
    return torch.cat([unconstrained, users.reshape(*unconstrained.shape[:-1], users.shape[-1])], -1)
