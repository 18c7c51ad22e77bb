"""What a network is shown of one data set: its values, and for a long series how it moves in time."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, interpolate

from torchvbsl.emulators.base import Rows
from torchvbsl.emulators.neural.units import SummaryUnits, typical_rows
from torchvbsl.emulators.region import chi_square_ratio

LONG = 32
"""From this length on, an axis of the raw data is also read as a series."""
_MOST_VALUES = 600
_MOST_CHANNELS = 8
_BLOCKS = 64
_LAGS = 12
_BANDS = 12
_WAVES = 96
_NUMBERS_A_BLOCK = 2**22


class Features:
    """`[n, d]` summaries to `[n, F]` in float32, each column in robust standard units."""

    def __init__(self, rows: Rows, generator: torch.Generator) -> None:
        typical = typical_rows(rows)[-max(200, _NUMBERS_A_BLOCK // len(rows.observed)) :]
        self._series = None
        if rows.shape and max(rows.shape) >= LONG:
            self._series = _Series(typical, rows, generator)
        self._values = None
        if self._series is None or len(rows.observed) <= _MOST_VALUES or self._series.hides_detail(rows):
            self._values = _Values(typical, rows.resolution)
        self._tick = rows.tick
        if self._series is not None:
            found = torch.cat([self._series(block) for block in self._blocks(typical[-1000:])]).double()
            self._pooled = SummaryUnits(found - found.mean(0), torch.zeros_like(found[0])), found.mean(0)

    def __call__(self, summaries: Tensor) -> Tensor:
        return torch.cat([self._of(block) for block in self._blocks(summaries)])

    def _blocks(self, summaries: Tensor) -> tuple[Tensor, ...]:
        return summaries.split(max(1, _NUMBERS_A_BLOCK // (summaries.shape[1] * _WAVES)))

    def _of(self, summaries: Tensor) -> Tensor:
        self._tick()
        parts = [] if self._values is None else [self._values(summaries)]
        if self._series is not None:
            units, centre = self._pooled
            parts.append(units(self._series(summaries) - centre))
        return torch.cat(parts, 1).nan_to_num()


class _Values:
    """Each value, and a positive one both with and without its log: either may be what is sufficient."""

    def __init__(self, typical: Tensor, resolution: Tensor) -> None:
        self._twice = (typical >= 0).all(0) & (typical.amax(0) > resolution)
        self._logged, self._plain = (SummaryUnits(typical, resolution, logs) for logs in (True, False))

    def __call__(self, summaries: Tensor) -> Tensor:
        return torch.cat([self._logged(summaries), self._plain(summaries)[:, self._twice]], 1)


class _Series:
    """Averages over time, which a network of the values would need far more rows to discover."""

    def __init__(self, typical: Tensor, rows: Rows, generator: torch.Generator) -> None:
        assert rows.shape is not None
        self._shape, self._axis = rows.shape, 1 + rows.shape.index(max(rows.shape))
        if math.prod(rows.shape) > _MOST_CHANNELS * max(rows.shape):
            self._shape, self._axis = (math.prod(rows.shape),), 1
        values = self._by_time(typical).flatten(0, 1)
        resolution = self._by_time(rows.resolution[None])[0].amin(0)
        self._units = SummaryUnits(values[:: 1 + len(values) // 50_000], resolution)
        channels, count = values.shape[1], int(min(_WAVES, max(24, 2e5 / len(rows.observed))))
        draws = torch.randn(3 * channels + 1, count, generator=generator, dtype=torch.float32, device="cpu")
        # Most waves span two neighbouring times, and the others three.
        draws[2 * channels : -1, : 2 * count // 3] = 0
        scales = torch.tensor([0.7, 1.5, 3.0], dtype=torch.float32, device="cpu").repeat(count)[:count]
        self._waves = (draws[:-1] * scales / math.sqrt(channels)).to(values.device)
        self._phases = (10 * draws[-1]).to(values.device)

    def __call__(self, summaries: Tensor) -> Tensor:
        """`[n, d]` to `[n, F]`."""
        v = self._units(self._by_time(summaries)).nan_to_num()
        length = v.shape[1]
        windows = torch.cat([v[:, :-2], v[:, 1:-1], v[:, 2:]], 2)
        parts = [(windows @ self._waves).add_(self._phases).cos_().mean(1), v.mean(1)]
        power = torch.fft.rfft(v, 2 * length, dim=1).abs().square()
        products = torch.fft.irfft(power, dim=1)[:, : _LAGS + 1] / length
        parts += [(products[:, 1:] / (products[:, :1] + 1e-12)), (products[:, :1] + 1e-12).log()]
        edges = torch.logspace(0, math.log10(length), _BANDS + 1, device="cpu").long().unique().tolist()
        parts += [(power[:, a:b].mean(1) + 1e-12).log() for a, b in pairwise(edges)]
        if summaries.shape[1] > _MOST_VALUES:
            parts.append(adaptive_avg_pool1d(v.mT, _BLOCKS))
        return torch.cat([part.flatten(1) for part in parts], 1)

    def hides_detail(self, rows: Rows) -> bool:
        """Whether θ moves the values within a block, as a regression's design does. Averages lose that."""
        chosen = (rows.near & rows.valid).nonzero()[-_NUMBERS_A_BLOCK // len(rows.observed) :, 0]
        v, z = self._units(self._by_time(rows.summaries[chosen])).nan_to_num().mT, rows.unconstrained[chosen]
        detail = (v - interpolate(adaptive_avg_pool1d(v, _BLOCKS), v.shape[2], mode="linear")).flatten(1)
        directions = torch.linalg.qr(z - z.mean(0)).Q.T.float()
        # The noise may grow with θ, so each slope's variance is taken row by row.
        variances = directions.square() @ (detail - detail.mean(0)).square()
        explained = ((directions @ detail).square() / variances.clamp_min(1e-12)).mean()
        # Neighbours may share their noise, so a block counts as one value.
        return bool(explained > chi_square_ratio(z.shape[1] * _BLOCKS, 3.0))

    def _by_time(self, summaries: Tensor) -> Tensor:
        """`[n, d]` to `[n, time, channels]`."""
        data = summaries.reshape(-1, *self._shape).movedim(self._axis, 1)
        return data.reshape(*data.shape[:2], -1)
