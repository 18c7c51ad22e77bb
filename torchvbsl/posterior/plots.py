"""Figures of a posterior and of the path to it. They are made without pyplot, so no window opens."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from torch import Tensor

COLOUR = "#1f6fb2"
_MOST_FOR_PAIRS = 6
_MOST_LABELS = 60
_HUGE = 1e100  # a diverged fit still gets its plots


class NotebookFigure(Figure):
    """Shows itself in a notebook even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def posterior_figure(draws: Tensor, names: Sequence[str]) -> Figure:
    values, count = draws.nan_to_num().clamp(-_HUGE, _HUGE).numpy(), len(names)
    if count > _MOST_FOR_PAIRS:
        figure, panels = grid(count, 2.6, 2.0)
        for axes, column, name in zip(panels, values.T, names, strict=True):
            _marginal(axes, column)
            axes.set_xlabel(name, parse_math=False)
        return figure
    side = max(4.0, 2.1 * count)
    figure = NotebookFigure(figsize=(side, side * 0.9), layout="constrained")
    for row in range(count):
        for column in range(row + 1):
            axes = _tidy(figure.add_subplot(count, count, row * count + column + 1))
            if row == column:
                _marginal(axes, values[:, row])
            else:
                _pair(axes, values[:, column], values[:, row])
                axes.tick_params(labelleft=column == 0)
                if column == 0:
                    axes.set_ylabel(names[row], parse_math=False)
            axes.tick_params(labelbottom=row == count - 1)
            if row == count - 1:
                axes.set_xlabel(names[column], parse_math=False)
    return figure


def forest_figure(panels: dict[str, Tensor], labels: Sequence[str]) -> Figure:
    """From `[n, G]` draws by name. Groups that are too many to label are sorted in each panel."""
    is_labelled = len(labels) <= _MOST_LABELS
    figure, every = grid(len(panels), 3.0, 1.0 + 0.17 * min(len(labels), _MOST_LABELS if is_labelled else 20))
    for axes, (name, draws) in zip(every, panels.items(), strict=True):
        ends = np.quantile(draws.nan_to_num().clamp(-_HUGE, _HUGE).numpy(), [0.05, 0.25, 0.5, 0.75, 0.95], 0)
        ends, places = ends if is_labelled else ends[:, ends[2].argsort()], np.arange(len(labels))
        axes.hlines(places, ends[0], ends[4], color=COLOUR, linewidth=1, alpha=0.6 if is_labelled else 0.15)
        axes.hlines(places, ends[1], ends[3], color=COLOUR, linewidth=3 if is_labelled else 1, alpha=0.6)
        axes.plot(ends[2], places, "o", color="#12395c", markersize=3.5 if is_labelled else 1)
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylim(len(labels) - 0.3, -0.7)
        if is_labelled:
            axes.set_yticks(places, labels, parse_math=False)
        else:
            axes.set_ylabel("groups, by their medians")
    return figure


def convergence_figure(history: list[dict[str, float]], names: Sequence[str]) -> Figure:
    """The error against its target, the run's own curves, and the first parameters' means within two sds."""

    def curve(key: str) -> NDArray[np.float64]:
        return np.array([row.get(key, math.nan) for row in history]).clip(-_HUGE, _HUGE)

    shown = [name for name in names[:18] if np.isfinite(curve(f"mean/{name}")).any()]
    # Each round's emulator has a bound of its own, so those bounds do not compare.
    own = ("simulations",) if "pool/size" in history[0] else ("lower_bound", "step_size", "simulations")
    overall = [key for key in own if np.isfinite(curve(key)).any()]
    has_error, steps = bool(np.isfinite(curve("verdict/error")).any()), curve("iteration")
    figure, panels = grid(has_error + len(overall) + len(shown), 3.1, 2.2)
    if has_error:
        axes = panels.pop(0)
        axes.plot(steps, curve("verdict/error"), ".-", color=COLOUR, linewidth=1, label="of a mean, in sds")
        axes.plot(steps, curve("verdict/error_sd"), ".-", color="#d9822b", linewidth=1, label="of an sd")
        axes.plot(steps, curve("verdict/target"), "--", color=COLOUR, linewidth=1, label="target")
        axes.set_ylim(0, min(axes.get_ylim()[1], 1.0))
        axes.set_title("largest error", fontsize=10)
        axes.legend(fontsize=7, frameon=False)
    for axes, key in zip(panels, overall, strict=False):
        axes.plot(steps, curve(key), color=COLOUR, linewidth=1)
        axes.set_title(key.replace("_", " "), fontsize=10)
        if key == "lower_bound" and np.ptp(curve(key)[np.isfinite(curve(key))]) > 300:
            axes.set_yscale("symlog", linthresh=max(10.0, 2 * abs(np.nanmax(curve(key)))))
    for axes, name in zip(panels[len(overall) :], shown, strict=True):
        mean, sd = curve(f"mean/{name}"), curve(f"sd/{name}")
        axes.plot(steps, mean, color=COLOUR, linewidth=1)
        axes.fill_between(steps, mean - 2 * sd, mean + 2 * sd, color=COLOUR, alpha=0.2, linewidth=0)
        if np.isfinite(mean[-1] + sd[-1]) and np.nanmax(np.abs(mean - mean[-1]) + 2 * sd) > 12 * sd[-1] > 0:
            axes.set_ylim(mean[-1] - 12 * sd[-1], mean[-1] + 12 * sd[-1])
        axes.set_title(name, fontsize=10, parse_math=False)
    figure.supxlabel("iteration", fontsize=10)
    return figure


def grid(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` tidy panels, each of the given size in inches."""
    columns = min(count, max(4, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    figure = NotebookFigure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    return figure, [_tidy(figure.add_subplot(rows, columns, index + 1)) for index in range(count)]


def smoothed_histogram(*columns: NDArray[Any]) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """A density on a grid over the central 99.9% of each column: its axes, and its values."""
    columns = tuple(np.nan_to_num(column).clip(-_HUGE, _HUGE) for column in columns)
    bins = 200 if len(columns) == 1 else 64
    density, edges = np.histogramdd(np.stack(columns, 1), bins, [_limits(c) for c in columns], density=True)
    width = 0.9 * len(columns[0]) ** (-1 / (4 + len(columns)))
    sds = [np.subtract(*np.quantile(c, [0.84, 0.16])) / 2 for c in columns]
    sigmas = [min(bins / 30, width * sd / (e[1] - e[0])) for sd, e in zip(sds, edges, strict=True)]
    return [(e[1:] + e[:-1]) / 2 for e in edges], gaussian_filter(density, sigmas)


def _limits(column: NDArray[Any]) -> tuple[float, float]:
    low, high = np.quantile(column, [0.0005, 0.9995])
    pad = max(0.6 * _is_count(column), 1e-9 * max(abs(low), 1 / _HUGE) - (high - low))
    return low - pad, high + pad


def _marginal(axes: Axes, column: NDArray[Any]) -> None:
    axes.spines["left"].set_visible(False)
    if _is_count(column):
        levels, counts = np.unique(column, return_counts=True)
        axes.bar(levels, counts, color=COLOUR, alpha=0.6)
        axes.set(xlim=_limits(column), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        return
    (points,), density = smoothed_histogram(column)
    low, high = np.quantile(column, [0.05, 0.95])
    axes.plot(points, density, color=COLOUR)
    axes.fill_between(points, density, where=(points >= low) & (points <= high), color=COLOUR, alpha=0.25)
    axes.set(xlim=_limits(column), ylim=(0, None), yticks=[])


def _is_count(column: NDArray[Any]) -> bool:
    return bool((column == column.round()).all() and np.ptp(column) < 100 and abs(column[0]) < 1e6)


def _pair(axes: Axes, x: NDArray[Any], y: NDArray[Any]) -> None:
    """The regions that hold 50% and 90% of the mass."""
    rng = np.random.default_rng(0)  # whole numbers are spread over their cells
    (xs, ys), density = smoothed_histogram(
        *(c + _is_count(c) * rng.uniform(-0.4, 0.4, len(c)) for c in (x, y))
    )
    ordered = np.sort(density, axis=None)
    levels = np.unique(
        [*np.interp([0.1, 0.5], ordered.cumsum() / ordered.sum(), ordered), ordered[-1] * 1.01]
    )
    axes.contourf(xs, ys, density.T, levels, colors=["#c7dbec", "#6fa3cf"])
    axes.set(xlim=_limits(x), ylim=_limits(y))
    for axis, column in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_major_locator(MaxNLocator(4, integer=_is_count(column), min_n_ticks=1))


def _tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    return axes
