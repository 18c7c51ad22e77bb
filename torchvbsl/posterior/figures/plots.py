"""Figures of a posterior and of the path to it. They are made without pyplot, so no window opens."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.posterior.figures.densities import HUGE

COLOUR = "#1f6fb2"
_MOST_LABELS = 60


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def forest_figure(panels: dict[str, Tensor], labels: Sequence[str]) -> Figure:
    """A forest plot of each name's `[n, G]` draws. Groups too many to label are sorted by their medians."""
    is_labelled = len(labels) <= _MOST_LABELS
    figure, every = grid(len(panels), 3.0, 1.0 + 0.17 * min(len(labels), _MOST_LABELS if is_labelled else 20))
    for axes, (name, draws) in zip(every, panels.items(), strict=True):
        ends = np.quantile(draws.nan_to_num().clamp(-HUGE, HUGE).numpy(), [0.05, 0.25, 0.5, 0.75, 0.95], 0)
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
    """Plots by iteration the error and its target, the run's curves, and the first means ± two sds."""

    def curve(key: str) -> NDArray[np.float64]:
        return np.array([row.get(key, math.nan) for row in history]).clip(-HUGE, HUGE)

    shown = [name for name in names[:18] if np.isfinite(curve(f"mean/{name}")).any()]
    # Each round's emulator has its own lower bound, so the rounds' bounds cannot be compared.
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
    return figure, [tidy(figure.add_subplot(rows, columns, index + 1)) for index in range(count)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    return axes
