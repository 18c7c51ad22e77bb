"""The layout of a raw data set's entries: along one axis or two, in one channel or a few."""

from torch import Tensor

LONG = 32
"""The length from which a vector may hold information that a Gaussian emulator misses."""
_FEW_CHANNELS, _MOST_CHANNELS = 8, 16


def arranged(places: Tensor) -> Tensor:
    """Rearranges `Rows.places` as `[height, width, channels]`. A series or a sample has a height of 1.

    The shortest axis holds channels if it is short. Any axes beyond two are stacked along the first.
    """
    places = places.squeeze()
    sizes = list(places.shape)
    shortest = min(sizes, default=1)
    if len(sizes) > 1 and (shortest <= _FEW_CHANNELS or shortest <= min(_MOST_CHANNELS, max(sizes) / 4)):
        places = places.movedim(len(sizes) - 1 - sizes[::-1].index(shortest), -1)
    else:
        places = places.reshape(*(sizes or [1]), 1)
    return places.reshape(-1, *places.shape[-2:])


def positions_of(places: Tensor | None) -> int:
    """The number of steps, values or pixels that a data set has. It is 1 for summaries."""
    return 1 if places is None else int((arranged(places) >= 0).any(2).sum())


def lattice_name(places: Tensor) -> str:
    return "series" if len(arranged(places)) == 1 else "image"
