"""Simulated data sets drawn over the observed one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from torch import Tensor

from torchvbsl.posterior.figures.densities import is_count, limits
from torchvbsl.posterior.figures.plots import COLOUR, NotebookFigure, grid
from torchvbsl.posterior.predictive import Field

_MOST_PANELS = 16
_MOST_SUMMARIES, _MOST_IMAGES = 36, 4
_BINS = 25
_BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)


def predictive_figure(fields: dict[str, Field], unordered: bool) -> Figure:
    """A panel for each field. Trials, which are `unordered`, and data of varying length get histograms."""
    if all(np.isnan(one).all() for field in fields.values() for one in field.simulated):
        raise ValueError("All the simulations failed, so there is nothing to plot.")
    pictured = {name: field for name, field in fields.items() if not unordered and _is_image(field)}
    images = [image for name, field in pictured.items() for image in _channels(name, field)][:_MOST_IMAGES]
    shown = [
        panel for name, field in fields.items() if name not in pictured for panel in _panels(name, field)
    ]
    shown = shown[:_MOST_PANELS]
    if images:
        figure, panels = _image_figure(images, len(shown))
        if not shown:
            return figure
    else:
        figure, panels = grid(len(shown), *((6.5, 3.6) if len(shown) == 1 else (3.9, 3.0)))
    for axes, (name, field) in zip(panels, shown, strict=True):
        if unordered or any(one.shape != field.observed.shape for one in field.simulated):
            _distribution(axes, field)
        elif field.observed.ndim == 0:
            _number(axes, field)
        else:
            _series(axes, field)
        axes.set_title(name, fontsize=10, parse_math=False)
    keys = {
        "observed": Line2D([], [], color="black", marker="o", markersize=3, linestyle=""),
        "simulated: 50%": Patch(color=COLOUR, alpha=0.45, linewidth=0),
        "90%": Patch(color=COLOUR, alpha=0.2, linewidth=0),
    }
    figure.legend(
        list(keys.values()), list(keys), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def summaries_figure(names: list[str], observed: Tensor, simulated: Tensor) -> Figure:
    """Histograms of `[B, d]` summaries, with the observed values. Of many, the worst fitted are shown."""
    rows, values = simulated.numpy(), observed.numpy()
    below = ((rows < values).sum(0) + (rows == values).sum(0) / 2) / np.isfinite(rows).sum(0).clip(1)
    shown = np.sort(np.argsort(-np.abs(below - 0.5), kind="stable")[:_MOST_SUMMARIES])
    figure, panels = grid(len(shown), 2.3, 1.9)
    for axes, index in zip(panels, shown, strict=True):
        column = rows[np.isfinite(rows[:, index]), index]
        if len(column):
            edges: Any = np.arange(column.min() - 0.5, column.max() + 1) if is_count(column) else _BINS
            axes.hist(column, edges, range=limits(column), color=COLOUR, alpha=0.5, histtype="stepfilled")
        axes.axvline(values[index], color="black", linewidth=1.3)
        axes.set_xlabel(names[index], parse_math=False)
        axes.set_title(f"{below[index]:.0%} lie below", fontsize=8, color="0.35", loc="right")
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
    handles = [Line2D([], [], color="black"), Patch(color=COLOUR, alpha=0.5, linewidth=0)]
    figure.legend(handles, ["observed", "simulated"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def _is_image(field: Field) -> bool:
    """Whether the field's two longest axes are too long for channels, and all simulations share its shape."""
    shape = sorted(field.observed.shape)
    is_wide = len(shape) in (2, 3) and shape[-2] >= 8 and (shape[-2] > 16 or 4 * shape[-2] > shape[-1])
    return is_wide and all(one.shape == field.observed.shape for one in field.simulated)


def _channels(name: str, field: Field) -> Iterator[tuple[str, Field]]:
    if field.observed.ndim == 2:
        yield name, field
        return
    axis = int(np.argmin(field.observed.shape))
    for place in range(field.observed.shape[axis]):
        ours, *others = (one.take(place, axis) for one in (field.observed, *field.simulated))
        yield f"{name} channel {place}".strip(), Field(ours, others)


def _image_figure(images: list[tuple[str, Field]], others: int) -> tuple[Figure, list[Axes]]:
    """A figure with a row for each image, and the `others` empty panels that it has beneath them."""
    rows = len(images) + math.ceil(others / 5)
    figure = NotebookFigure(figsize=(10.5, 2.1 * rows + 0.2), layout="constrained")
    for row, (name, field) in enumerate(images):
        made = np.stack([one for one in field.simulated if not np.isnan(one).all()] or field.simulated)
        mean, sd = np.nanmean(made, 0), np.nanstd(made, 0)
        low, high = np.nanquantile(np.stack([field.observed, made[0], made[-1]]), [0.002, 0.998])
        pictures = [
            field.observed,
            made[0],
            made[-1],
            mean,
            (field.observed - mean) / np.where(sd > 0, sd, np.nan),
        ]
        titles = ["observed", "a simulation", "another", "mean of simulations", "observed - mean, in sds"]
        for column, (picture, title) in enumerate(zip(pictures, titles, strict=True)):
            axes = figure.add_subplot(rows, 5, 5 * row + column + 1, xticks=[], yticks=[])
            colours, ends = ("RdBu_r", (-4, 4)) if column == 4 else ("viridis", (low, high))
            drawn = axes.imshow(picture, colours, vmin=ends[0], vmax=ends[1], interpolation="nearest")
            axes.set_title(title * (row == 0), fontsize=9)
            axes.set_ylabel(name * (column == 0), parse_math=False)
            if column >= 3:
                figure.colorbar(drawn, axes.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=7)
    return figure, [figure.add_subplot(rows, 5, 5 * len(images) + index + 1) for index in range(others)]


def _panels(name: str, field: Field) -> Iterator[tuple[str, Field]]:
    """Splits a field into panels: a matrix along its shorter axis, and a Series with text labels by entry."""
    observed = field.observed
    if field.index is not None and field.index.dtype.kind == "O" and 1 < observed.size <= _MOST_PANELS:
        for place, label in enumerate(field.index):
            yield str(label), Field(observed[place], [one[place] for one in field.simulated])
    elif observed.ndim < 2:
        yield name, field
    else:
        axis = 0 if observed.shape[0] < observed.shape[-1] else -1
        for place in range(min(observed.shape[axis], _MOST_PANELS)):
            ours, *others = (
                np.atleast_2d(one).take(place, axis).ravel() for one in (observed, *field.simulated)
            )
            yield f"{name}[{place}]" if axis == 0 else f"{name}[:, {place}]", Field(ours, others)


def _bands(axes: Axes, places: Any, simulated: Any, observed: Any) -> None:
    low, lower, middle, upper, high = np.nanquantile(simulated, _BANDS, 0)
    axes.fill_between(places, low, high, color=COLOUR, alpha=0.2, linewidth=0)
    axes.fill_between(places, lower, upper, color=COLOUR, alpha=0.3, linewidth=0)
    axes.plot(places, middle, color=COLOUR, linewidth=1)
    axes.plot(places, observed, "o", color="black", markersize=3 if len(places) < 100 else 1)


def _series(axes: Axes, field: Field) -> None:
    is_ordered = (
        field.index is not None and field.index.dtype.kind in "fiuM" and field.index.is_monotonic_increasing
    )
    _bands(
        axes, field.index if is_ordered else np.arange(len(field.observed)), field.simulated, field.observed
    )
    if is_ordered:
        if field.index.dtype.kind == "M":
            axes.xaxis.set_major_locator(days := AutoDateLocator(minticks=3, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(days))
        axes.set_xlabel(str(field.index.name or ""), parse_math=False)


def _number(axes: Axes, field: Field) -> None:
    values = np.array(field.simulated)
    _box(axes, 0, values[np.isfinite(values)], field.observed)
    axes.set(xlim=(-1, 1), xticks=[])


def _box(axes: Axes, place: float, simulated: Any, observed: Any, width: float = 0.7) -> None:
    low, lower, middle, upper, high = np.quantile(simulated, _BANDS) if len(simulated) else [np.nan] * 5
    span = [place - width / 2, place + width / 2]
    axes.fill_between(span, low, high, color=COLOUR, alpha=0.2, linewidth=0)
    axes.fill_between(span, lower, upper, color=COLOUR, alpha=0.3, linewidth=0)
    axes.plot(span, [middle] * 2, color=COLOUR, linewidth=1)
    axes.plot(place, observed, "o", color="black", markersize=4)


def _distribution(axes: Axes, field: Field) -> None:
    """Draws how many of a data set's values fall in each bin, observed against simulated."""
    pooled = np.concatenate([one.ravel() for one in field.simulated])
    pooled, observed = pooled[np.isfinite(pooled)], field.observed[np.isfinite(field.observed)]
    levels = np.unique(np.concatenate([pooled, observed]))
    if len(levels) <= _BINS // 2:
        width = 0.6 * np.diff(levels).min(initial=np.ptp(levels) or 1.0)
        for level in levels:
            _box(
                axes,
                level,
                [(one == level).sum() for one in field.simulated],
                (observed == level).sum(),
                width,
            )
        axes.set_xticks(levels)
    else:
        edges = np.histogram_bin_edges(np.append(observed, np.quantile(pooled, [0.005, 0.995])), _BINS)
        ours, *others = (np.histogram(one, edges)[0] for one in (observed, *field.simulated))
        _bands(axes, (edges[1:] + edges[:-1]) / 2, others, ours)
    axes.set_ylim(0, None)
    axes.set_ylabel("count", fontsize=9)
