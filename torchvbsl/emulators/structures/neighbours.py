"""The structure of a series or an image: each position depends on those that come before it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvbsl.emulators.structures.structure import Structure

# Each pair is for a series and for an image.
_WINDOWS = ((1, 3, 10, 64), (1, 3, 10))
_LONG_WINDOWS = (2, 1)
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 12
_ORDINARY = 5.0


def wild_limit(largest: float) -> float:
    """The size beyond which a value is wild, given the `largest` observed one. Both are in soft units."""
    return max(_ORDINARY, largest + 1)


class Neighbours(Structure):
    """A position sees its nearest earlier values, averages over wider windows of them, and its own place.

    The windows carry a hidden level or volatility, and the place a trend or the effect of a start.
    """

    components = 4

    def __init__(self, places: Tensor, covariates: Tensor, limit: float, is_distant: bool = False) -> None:
        """`places` is `[height, width, C]`, and `covariates` `[P, K]` are known features of each position.

        A value beyond `limit` is wild. `is_distant` says that the units are not yet those of the observation.
        """
        super().__init__(places.flatten(0, 1))
        (self._height, self._width, channels), device = places.shape, places.device
        self._limit, self.is_distant, is_image = limit, is_distant, self._height > 1
        self._radii, self._long = _WINDOWS[is_image], _LONG_WINDOWS[is_image]
        count = max(_FEWEST_NEIGHBOURS, min(_MOST_NEIGHBOURS, 2 * _MOST_NEIGHBOURS // channels))
        offsets = [(i, j) for i in range(-4 * is_image, 1) for j in range(-count, 5) if (i, j) < (0, 0)]
        self._offsets = torch.tensor(
            sorted(offsets, key=lambda o: o[0] ** 2 + o[1] ** 2)[:count], device=device
        )
        positions = torch.arange(len(self.places), device=device)
        self._present = (places >= 0).flatten(0, 1)
        neighbours = self._neighbours(positions)
        counts = self._window_sums(self._present[None].double(), 0 * positions, positions)
        self._counts = counts.clamp_min(1).float()
        lags = self._present[neighbours] & (neighbours >= 0)[..., None]
        self.available = torch.cat([lags.flatten(1), counts[:, -self._long :].flatten(1) > 0], 1)
        self._features = torch.cat(
            [self._whereabouts(positions), covariates, covariates.roll(1, 0)], 1
        ).float()
        # The few positions at an edge or beside a gap would be too rare to learn.
        _, kinds, sizes = self.available.unique(dim=0, return_inverse=True, return_counts=True)
        self.emphasis = sizes[kinds] ** -0.15 * self._present.any(1)

    def context(self, y: Tensor, rows: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
        channels, last = y.shape[2], self._last(y)
        lags = y.flatten(0, 1)[rows[:, None] * y.shape[1] + self._neighbours(positions).clamp_min(0)]
        planes = torch.cat([y, y.square(), ((y - last) * self._present).square()], 2).double()
        means = self._window_sums(planes, rows, positions).float() / self._counts[positions].repeat(1, 1, 3)
        earlier = torch.cat([lags.flatten(1), means[:, -self._long :, :channels].flatten(1)], 1)
        levels, steps = means[:, :, channels:].clamp_min(0).chunk(2, 2)
        sizes = torch.cat([levels + 0.1, steps + 0.003], 2).flatten(1).log() / 2
        return earlier * self.available[positions], torch.cat([sizes, self._features[positions]], 1)

    def counted(self, y: Tensor) -> Tensor:
        """No factor after a wild value counts, since an exploded series says nothing of a calm one."""
        wild = (y.abs().amax(2) > self._limit).cumsum(1)
        return pad(wild, (1, -1)) == pad(wild, (1 + len(self._offsets), 0))[:, : y.shape[1]]

    def _last(self, y: Tensor) -> Tensor:
        return pad(y, (0, 0, 1, -1))

    def _neighbours(self, positions: Tensor) -> Tensor:
        """`[N]` to `[N, count]`, with -1 beyond the edge."""
        i = (positions // self._width)[:, None] + self._offsets[:, 0]
        j = (positions % self._width)[:, None] + self._offsets[:, 1]
        return (i * self._width + j).masked_fill_((i < 0) | (j < 0) | (j >= self._width), -1)

    def _window_sums(self, planes: Tensor, rows: Tensor, positions: Tensor) -> Tensor:
        """`[n, P, K]` to `[N, windows, K]`: sums over the earlier positions within each radius."""
        height, width = self._height, self._width
        integral = pad(planes.unflatten(1, (height, width)).cumsum(1).cumsum(2), (0, 0, 1, 0, 1, 0)).flatten(
            0, 2
        )
        i, j, first = positions // width, positions % width, rows * (height + 1)

        def before(row: Tensor, column: Tensor) -> Tensor:
            return integral.index_select(0, (first + row) * (width + 1) + column)

        own, sums = before(i + 1, j) - before(i, j), []
        for radius in self._radii:
            left, right, top = (
                (j - radius).clamp_min(0),
                (j + radius + 1).clamp_max(width),
                (i - radius).clamp_min(0),
            )
            sums.append(own - before(i + 1, left))
            if height > 1:
                sums[-1] += before(i, right) - before(top, right) + before(top, left)
        return torch.stack(sums, 1)

    def _whereabouts(self, positions: Tensor) -> Tensor:
        i, j = positions // self._width, positions % self._width
        if self._height == 1:
            return torch.stack(
                [3 * j / self._width - 1.5, *(2 * (-j / reach).exp() for reach in (0.5, 3, 15))], 1
            )
        edges = [2 * (-distance / 1.0).exp() for distance in (i, j, self._width - 1 - j)]
        return torch.stack([3 * i / self._height - 1.5, 3 * j / self._width - 1.5, *edges], 1)
