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
        """The unconstrained coordinates that the simulator depends on. The rest belong to the noise."""

    @property
    def columns(self) -> Tensor:
        """The columns of the parameters, in the user's units, that the simulator gets."""

    def log_prob(self, summaries: Tensor, clean: Tensor, theta: Tensor) -> Tensor:
        """The `[B]` log densities of `[B or 1, d]` summaries, with a gradient in `clean`."""

    def sample(self, clean: Tensor, theta: Tensor, seed: int) -> Tensor:
        """`[B, d]` noisy summaries, with NaN in each row for which the noise is undefined."""


@dataclass(frozen=True)
class Rows:
    """The simulations that an emulator is fitted to, one to a row. All numbers are float64."""

    unconstrained: Tensor
    """The `[n, p]` parameters, in unconstrained coordinates."""
    summaries: Tensor
    """The `[n, d]` summaries. A failed simulation's row is all NaN."""
    near: Tensor
    """`[n]`: whether each row lies where the posterior may be. The other, far rows matter little."""
    nearby: Callable[[Tensor], Tensor]
    """The test behind `near`, for any `[B, p]` points."""
    region: Region
    """An ellipsoid around the place where the posterior may be."""
    observed: Tensor
    """The `[d]` observed summaries. An emulator must not set them aside as outliers."""
    resolution: Tensor
    """`[d]`: the spacing of each summary that lives on a grid, else 0."""
    natural: Callable[[Tensor], Tensor]
    """The map from unconstrained coordinates to the user's units."""
    shape: tuple[int, ...] | None = None
    """The shape of one data set, if the summaries are the flattened data."""
    seed: int = 0
    tick: Callable[[], None] = lambda: None
    """The same function as `poll`, under the name that users' emulators know."""
    places: Tensor | None = None
    """For raw data, each entry's column of `summaries`, or -1 if it has none, in a data set's shape."""
    earlier: Any = None
    """What the same emulator's `state` gave in an earlier round, so that training can resume from it."""
    is_last: bool = False
    """Whether the budget is spent, so that the result will rest on this fit."""
    noise: StatedNoise | None = None
    clean: Tensor | None = None
    """With stated `noise`, the simulator's `[n, m]` noise-free outputs, around which `summaries` lie."""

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
