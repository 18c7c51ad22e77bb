"""The structure of a series or an image: each position depends on those that come before it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvbsl.emulators.structures.structure import Structure

_RADII = ((1, 2, 3, 5, 10, 24, 64), (1, 3, 10))
"""The radii of the windows of a series, and of an image."""
_DECAYS = (0.0, 0.25, 0.5, 0.75, 0.9, 0.98)
"""In a series a window fades by one of these factors a step, as the memory of a hidden state does."""
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 12
_ORDINARY = 4.0


def wild_limit(largest: float) -> float:
    """The size beyond which a value is wild, or exploded, given the `largest` observed. All in soft units."""
    return max(_ORDINARY, largest + 1)


class Neighbours(Structure):
    """A position sees its nearest earlier values, averages over wider windows of them, and its own place.

    The windows carry a hidden level or volatility, and the place a trend or the effect of a start.
    """

    components = 4
    scale_regressors = 6

    def __init__(self, places: Tensor, covariates: Tensor, limit: float, is_distant: bool = False) -> None:
        """`places` is `[height, width, C]`, and `covariates` is `[P, K]` known features of each position.

        A value beyond `limit` is wild. `is_distant` says that the units were widened to suit simulations far
        larger than the observation.
        """
        super().__init__(places.flatten(0, 1))
        (self._height, self._width, channels), device = places.shape, places.device
        self._limit, self.is_distant, is_image = limit, is_distant, self._height > 1
        self._radii = _RADII[is_image]
        self._blend = (
            torch.eye(len(self._radii), dtype=torch.float64, device="cpu")
            if is_image
            else _fading(self._radii)
        ).to(device)
        count = max(_FEWEST_NEIGHBOURS, min(_MOST_NEIGHBOURS, 2 * _MOST_NEIGHBOURS // channels))
        offsets = [(i, j) for i in range(-4 * is_image, 1) for j in range(-count, 5) if (i, j) < (0, 0)]
        self._offsets = torch.tensor(
            sorted(offsets, key=lambda o: o[0] ** 2 + o[1] ** 2)[:count], device=device
        )
        positions = torch.arange(len(self.places), device=device)
        self._present = (places >= 0).flatten(0, 1)
        neighbours = self._neighbours(positions)
        counts = self._window_sums(self._present[None].double(), 0 * positions, positions)
        self._is_filled = counts > 1e-3
        self._counts = counts.where(self._is_filled, 1.0).float()
        lags = self._present[neighbours] & (neighbours >= 0)[..., None]
        self.available = torch.cat([lags.flatten(1), self._is_filled[:, -1]], 1)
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
        earlier = torch.cat([lags.flatten(1), means[:, -1, :channels]], 1)
        levels, steps = means[:, :, channels:].clamp_min(0).chunk(2, 2)
        sizes = (
            torch.cat([levels + 0.1, steps + 0.003], 2).log() / 2 * self._is_filled[positions].repeat(1, 1, 2)
        )
        return earlier * self.available[positions], torch.cat(
            [sizes.flatten(1), self._features[positions]], 1
        )

    def counted(self, y: Tensor) -> Tensor:
        """Which factors count. Those just after a wild value do not, as they say nothing of calm data."""
        wild = (y.abs().amax(2) > self._limit).cumsum(1)
        return pad(wild, (1, -1)) == pad(wild, (1 + len(self._offsets), 0))[:, : y.shape[1]]

    def _last(self, y: Tensor) -> Tensor:
        return pad(y, (0, 0, 1, -1))

    def _neighbours(self, positions: Tensor) -> Tensor:
        """The nearest earlier positions, with -1 beyond the edge: `[N]` to `[N, count]`."""
        i = (positions // self._width)[:, None] + self._offsets[:, 0]
        j = (positions % self._width)[:, None] + self._offsets[:, 1]
        return (i * self._width + j).masked_fill_((i < 0) | (j < 0) | (j >= self._width), -1)

    def _window_sums(self, planes: Tensor, rows: Tensor, positions: Tensor) -> Tensor:
        """Weighted sums over the earlier positions in each window: `[n, P, K]` to `[N, windows, K]`."""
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
        return self._blend @ torch.stack(sums, 1)

    def _whereabouts(self, positions: Tensor) -> Tensor:
        """Features of each position's place: its closeness to the edges, and its coordinates."""
        i, j = positions // self._width, positions % self._width
        if self._height == 1:
            starts = [2 * (-j / decay_length).exp() for decay_length in (0.5, 3, 15)]
            return torch.stack([*starts, 3 * j / self._width - 1.5], 1)
        edges = [2 * (-distance / 0.7).exp() for distance in (i, j, self._width - 1 - j)]
        return torch.stack([*edges, 3 * i / self._height - 1.5, 3 * j / self._width - 1.5], 1)


def _fading(radii: tuple[int, ...]) -> Tensor:
    """`[decays, radii]`: the mixes of flat windows that are nearest to geometrically fading ones."""
    decays, lags = (
        torch.tensor(_DECAYS, dtype=torch.float64, device="cpu"),
        torch.arange(radii[-1], device="cpu"),
    )
    rings = (decays[:, None] ** lags).tensor_split(radii[:-1], 1)
    return -pad(torch.stack([ring.mean(1) for ring in rings], 1), (0, 1)).diff()
