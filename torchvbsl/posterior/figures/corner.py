"""The corner plot: each parameter's density, and each pair's, of one or several sets of draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from torchvbsl.posterior.figures.densities import finite, is_count, limits, smooth_density, spans_decades
from torchvbsl.posterior.figures.plots import COLOUR, NotebookFigure, grid, tidy

MOST_FOR_PAIRS = 12
_PAGE_INCHES = 7.2
_OTHER_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a")
_PRIOR: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1.1}
_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.9}

Draws = dict[str, NDArray[np.float64]]
"""Each parameter's draws, by name."""


class Overlays(NamedTuple):
    """The true values, prior and other posteriors to draw over a posterior. Each may lack some parameters."""

    truth: dict[str, float]
    prior: Draws
    others: dict[str, Draws]


@dataclass(frozen=True)
class _Scale:
    """One parameter's axis. Densities are estimated in its units, which are decades on a log axis."""

    name: str
    is_log: bool
    is_whole: bool
    ends: tuple[float, float] = (0.0, 1.0)

    def forward(self, values: Any) -> NDArray[np.float64]:
        values = finite(values)
        return np.log10(values.clip(1e-300)) if self.is_log else values

    def inverse(self, places: Any) -> Any:
        return 10.0 ** np.asarray(places) if self.is_log else places

    def apply(self, axes: Axes, side: str, ticks: int) -> None:
        axis = getattr(axes, f"{side}axis")
        if self.is_log:
            axes.set(**{f"{side}scale": "log"})
            axis.set_major_locator(LogLocator(numticks=ticks + 1))
            axis.set_minor_locator(NullLocator())
        else:
            # Labels at the very ends would run into those of the next panel.
            (low, high), locator = self.ends, MaxNLocator(ticks + 1, integer=self.is_whole, min_n_ticks=1)
            places, margin = np.asarray(locator.tick_values(low, high)), 0.04 * (high - low)
            axis.set_ticks(places[(places > low + margin) & (places < high - margin)])
        axes.set(**{f"{side}lim": self.inverse(self.ends)})


def corner_figure(
    draws: Draws, overlays: Overlays, label: str, log: Sequence[str] | None, pairs: bool | None, axes: Any
) -> Figure:
    """The figure of `draws`, with the arguments of `Posterior.plot`."""
    scales, count = [_scale(name, draws, overlays, log) for name in draws], len(draws)
    figure, panels = _panels(count, pairs, axes)
    has_pairs = count > 1 and len(panels) > count
    ticks = 4 if count < 5 or not has_pairs else 3 if count < 8 else 2
    for (row, column), panel in panels.items():
        scales[column].apply(panel, "x", ticks)
        if row == column:
            _marginal(panel, scales[row], draws, overlays)
        else:
            scales[row].apply(panel, "y", ticks)
            _pair(panel, (scales[column], scales[row]), draws, overlays)
            panel.tick_params(labelleft=column == 0)
            panel.yaxis.offsetText.set_visible(column == 0)
        is_outer = row == count - 1 or not has_pairs
        panel.tick_params(labelbottom=is_outer)
        panel.xaxis.offsetText.set_visible(is_outer)
        size: dict[str, Any] = {"fontsize": 8} if has_pairs and count > 6 else {}
        if has_pairs and count > 4:
            panel.tick_params(labelsize=7 if count < 8 else 6)
            panel.tick_params("x", labelrotation=45)
        if is_outer:
            panel.set_xlabel(scales[column].name, parse_math=False, **size)
        if column == 0 < row:
            panel.set_ylabel(scales[row].name, parse_math=False, **size)
    if any(overlays):
        _legend(figure if axes is None else panels[0, 0], overlays, label, has_pairs)
    if has_pairs and axes is None:
        figure.align_labels()
    return figure


def _panels(count: int, pairs: bool | None, given: Any) -> tuple[Any, dict[tuple[int, int], Axes]]:
    """The figure, and its axes by row and column of the corner."""
    triangle = [(row, column) for row in range(count) for column in range(row + 1)]
    if given is not None:
        given = np.atleast_1d(np.asarray(given, dtype=object))
        if given.shape == (count, count) and pairs is not False:
            for unused in given[np.triu_indices(count, 1)]:
                unused.set_visible(False)
            return given.flat[0].figure, {place: given[place] for place in triangle}
        if given.size < count or (pairs and count > 1):
            raise ValueError(
                f"axes must be a {count} by {count} grid for pairs, or {count} axes for the marginals alone, "
                f"but has shape {given.shape}."
            )
        return given.flat[0].figure, {(index, index): given.flat[index] for index in range(count)}
    if count == 1 or not (count <= MOST_FOR_PAIRS if pairs is None else pairs):
        figure, panels = grid(count, *((4.0, 2.8) if count == 1 else (2.2, 1.7)))
        return figure, {(index, index): panel for index, panel in enumerate(panels)}
    side = max(min(1 + 1.6 * count, _PAGE_INCHES), _PAGE_INCHES * count / MOST_FOR_PAIRS)
    figure = NotebookFigure(figsize=(side, side))
    margin = 0.75 / side
    cells = figure.add_gridspec(
        count, count, left=margin, bottom=margin, right=0.97, top=0.98, wspace=0.1, hspace=0.1
    )
    return figure, {place: tidy(figure.add_subplot(cells[place])) for place in triangle}


def _scale(name: str, draws: Draws, overlays: Overlays, log: Sequence[str] | None) -> _Scale:
    """An axis that holds every posterior and the true value. The prior may run off it."""
    columns = [finite(own[name]) for own in (draws, *overlays.others.values()) if name in own]
    truth = [overlays.truth[name]] if name in overlays.truth else []
    is_positive = min([*(column.min() for column in columns), *truth]) > 0
    if name in (log or ()) and not is_positive:
        raise ValueError(f"{name} has values that are not above zero, so it cannot have a log axis.")
    is_log = is_positive and spans_decades(columns[0]) if log is None else name in log
    scale = _Scale(name, is_log, is_count(columns[0]) and not is_log)
    ends = np.concatenate([*(limits(scale.forward(column)) for column in columns), scale.forward(truth)])
    pad = 0.04 * np.ptp(ends) * bool(truth)
    return replace(scale, ends=(ends.min() - pad, ends.max() + pad))


def _colours(overlays: Overlays) -> dict[str, str]:
    return {label: _OTHER_COLOURS[i % len(_OTHER_COLOURS)] for i, label in enumerate(overlays.others)}


def _marginal(axes: Axes, scale: _Scale, draws: Draws, overlays: Overlays) -> None:
    """Draws one parameter's density under each distribution, and shades the posterior's central 90%."""
    name, own = scale.name, scale.forward(draws[scale.name])
    lines = [(overlays.others[label], {"color": colour}) for label, colour in _colours(overlays).items()]
    top = 0.0
    for columns, style in [(draws, {"color": COLOUR}), *lines, (overlays.prior, _PRIOR)]:
        if name not in columns:
            continue
        values = scale.forward(columns[name])
        if scale.is_whole:
            points, counts = np.unique(values.round(), return_counts=True)
            density = counts / len(values)
        else:
            (points,), density = smooth_density(values)
        if columns is draws and scale.is_whole:
            axes.bar(points, density, color=COLOUR, alpha=0.6)
        else:
            marker = "o" if scale.is_whole else ""
            axes.plot(scale.inverse(points), density, marker=marker, markersize=3, scalex=False, **style)
        if columns is draws and not scale.is_whole:
            low, high = np.quantile(own, [0.05, 0.95])
            is_central = (points >= low) & (points <= high)
            axes.fill_between(
                scale.inverse(points), density, where=is_central, color=COLOUR, alpha=0.25, lw=0
            )
        top = max(top, density[(points >= scale.ends[0]) & (points <= scale.ends[1])].max(initial=0))
    if name in overlays.truth:
        axes.axvline(overlays.truth[name], **_TRUTH)
    axes.set(ylim=(0, 1.06 * top or 1), yticks=[])
    axes.spines[["left", "top", "right"]].set_visible(False)


def _pair(axes: Axes, scales: tuple[_Scale, _Scale], draws: Draws, overlays: Overlays) -> None:
    """Draws the regions that hold 50% and 90% of each posterior's mass for one pair of parameters."""
    rng = np.random.default_rng(0)  # Whole numbers are jittered, so that they have contours.
    for label, colour in [(None, COLOUR), *_colours(overlays).items()]:
        columns = draws if label is None else overlays.others[label]
        if not all(scale.name in columns for scale in scales):
            continue
        values = [s.forward(columns[s.name]) for s in scales]
        values = [
            v + s.is_whole * rng.uniform(-0.4, 0.4, len(v)) for v, s in zip(values, scales, strict=True)
        ]
        (xs, ys), density = smooth_density(*values)
        ordered = np.sort(density, axis=None)
        levels = np.unique(np.interp([0.1, 0.5], ordered.cumsum() / ordered.sum(), ordered))
        surface = scales[0].inverse(xs), scales[1].inverse(ys), density.T
        if label is None:
            axes.contourf(*surface, [*levels, ordered[-1] * 1.01], colors=["#c7dbec", "#6fa3cf"])
        else:
            axes.contour(*surface, levels, colors=colour, linewidths=1)
    x, y = (overlays.truth.get(scale.name) for scale in scales)
    for value, line in ((x, axes.axvline), (y, axes.axhline)):
        if value is not None:
            line(value, alpha=0.45, **_TRUTH)
    if x is not None and y is not None:
        axes.plot(x, y, "s", color="black", markersize=3)


def _legend(owner: Any, overlays: Overlays, label: str, has_pairs: bool) -> None:
    styles: list[tuple[str, dict[str, Any]]] = [
        (label, {"color": COLOUR}),
        *((key, {"color": c}) for key, c in _colours(overlays).items()),
    ]
    styles += [("prior", _PRIOR)] * bool(overlays.prior) + [("true value", _TRUTH)] * bool(overlays.truth)
    place: dict[str, Any] = {"loc": "upper right"}
    if isinstance(owner, Axes):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_pairs else {"loc": "best"}
    elif not has_pairs:
        place = {"loc": "outside lower center", "ncols": min(3, len(styles))}
    handles = [Line2D([], [], **style) for _, style in styles]
    legend = owner.legend(handles, [key for key, _ in styles], frameon=False, fontsize=9, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
