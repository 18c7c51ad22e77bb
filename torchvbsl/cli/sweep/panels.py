"""One panel of a comparison, scaled so that every job in it can be seen."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import NDArray

from torchvbsl.posterior.figures.densities import HUGE, limits, smooth_density, spans_decades

Styles = dict[str, dict[str, Any]]
"""Line properties by the label of a setting, which is a set of jobs that differ only in their seed."""
REFERENCE_STYLE: dict[str, Any] = {"color": "0.85", "linewidth": 0}


def draw_densities(
    panel: Axes,
    samples: dict[str, list[NDArray[np.float64]]],
    styles: Styles,
    converged: set[str],
    reference: NDArray[np.float64] | None = None,
) -> None:
    """Draws each setting's marginal density over the reference's.

    The reference and the settings that converged set the scale, so that a diverged fit cannot hide the
    others.
    """
    given = samples | ({} if reference is None else {"": [reference]})
    given = {label: [own[np.abs(own) < HUGE] for own in seeds] for label, seeds in given.items()}
    given = {label: kept for label, seeds in given.items() if (kept := [own for own in seeds if len(own)])}
    anchors = [label for label in given if label in converged or not label] or list(given)
    is_positive = all(own.min() > 0 for seeds in given.values() for own in seeds)
    is_log = bool(given) and is_positive and spans_decades(given[anchors[-1]][0])
    shown: Any = (lambda places: 10.0 ** np.asarray(places)) if is_log else (lambda places: places)
    spans, peaks = {}, {}
    for label, seeds in given.items():
        seeds = [np.log10(own) for own in seeds] if is_log else seeds
        spans[label] = min(limits(own)[0] for own in seeds), max(limits(own)[1] for own in seeds)
        if label and np.ptp(spans[label]) <= 1e-8 * abs(spans[label][0]):  # The chain or the fit collapsed.
            panel.axvline(shown(spans[label][0]), **styles[label])
            continue
        points = np.linspace(*spans[label], 400)
        curves = [np.interp(points, x, y, 0, 0) for (x,), y in map(smooth_density, seeds)]
        peaks[label] = np.max(curves)
        if label:
            _draw_band(panel, shown(points), np.array(curves), np.mean(curves, 0), styles[label])
        else:
            panel.fill_between(shown(points), curves[0], zorder=0, **REFERENCE_STYLE)
    if anchors := [label for label in anchors if label in peaks] or list(peaks):
        low, high = min(spans[label][0] for label in anchors), max(spans[label][1] for label in anchors)
        margin = 0.75 * (high - low)
        near = [label for label, span in spans.items() if span[0] < high + margin and span[1] > low - margin]
        low = max(low - margin, min(spans[label][0] for label in near))
        high = min(high + margin, max(spans[label][1] for label in near))
        panel.set_xscale("log" if is_log else "linear")
        panel.set_xlim(shown([low - 0.03 * (high - low), high + 0.03 * (high - low)]))
        tallest = max(peaks.get(label, 0) for label in near)
        panel.set_ylim(0, 1.08 * min(tallest, 3 * max(peaks[label] for label in anchors)))
        _label_off_scale(panel, [label for label in samples if label not in near])
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    if not is_log:
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)


def _draw_band(panel: Axes, places: Any, curves: NDArray[np.float64], centre: Any, style: Any) -> None:
    """Draws a line at the `centre` of the seeds' curves, and a band over their range."""
    panel.plot(places, centre, linewidth=1.3, marker="o" if len(places) == 1 else None, **style)
    if len(curves) > 1:
        ends = np.nanmin(curves, 0), np.nanmax(curves, 0)
        panel.fill_between(places, *ends, color=style["color"], alpha=0.2, linewidth=0)


def draw_exact_densities(panel: Axes, normals: dict[str, tuple[float, float]]) -> None:
    """Draws a dotted normal density for each label's mean and sd."""
    points = np.linspace(*panel.get_xlim(), 300)
    for (label, (mean, sd)), grey in zip(normals.items(), cycle(("0", "0.55")), strict=False):
        density = np.exp(-(((points - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
        panel.plot(points, density, color=grey, linestyle=":", linewidth=1.8, label=label, scalex=False)
        panel.set_ylim(0, max(panel.get_ylim()[1], 1.08 * density.max()))
    if normals:
        panel.legend(frameon=False, fontsize=8, loc="upper left")


def draw_exact_bounds(panel: Axes, bounds: dict[str, float], styles: Styles) -> None:
    for label, bound in bounds.items():
        panel.axhline(bound, color=styles[label]["color"], linestyle=":", linewidth=1.2)
    if bounds:
        panel.set_title("dotted: the exact optimum", fontsize=8, color="0.35", loc="right")


def _label_off_scale(panel: Axes, labels: list[str]) -> None:
    if labels:
        place: dict[str, Any] = {"transform": panel.transAxes, "ha": "right", "va": "top"}
        text = f"off the scale: {', '.join(labels)}"
        panel.text(1, 1, text, fontsize=7, color="0.35", parse_math=False, in_layout=False, **place)


def draw_curves(
    panel: Axes, histories: dict[str, list[pd.DataFrame]], x: str, y: str, styles: Styles
) -> None:
    """Draws column `y` against `x` for each setting: the median over seeds, to the end of the longest run."""
    lengths, curves = [], {}
    for label, tables in histories.items():
        lines = []
        for table in (history[[x, y]].dropna() for history in tables):
            kept, values = _block_medians(table[y].to_numpy())
            lines.append((table[x].to_numpy()[kept] + (x == "iteration"), values))
        places = lines[0][0] if len(lines) == 1 else np.unique(np.concatenate([own for own, _ in lines]))
        # A seed that has stopped keeps its last value, so that the median does not jump.
        seeds = np.array(
            [lines[0][1]] if len(lines) == 1 else [np.interp(places, *line, np.nan) for line in lines]
        )
        curves[label] = np.nanmedian(seeds, 0)
        _draw_band(panel, places, seeds, curves[label], styles[label])
        lengths.append(places.max())
    if max(lengths) > 8 * min(lengths):
        panel.set_xscale("log")
    else:
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    if y == "lower_bound":
        _set_bound_scale(panel, curves)
    elif all((values > 0).any() for values in curves.values()):
        panel.set_yscale("log", nonpositive="mask")
    panel.set_xlabel("iterations" if x == "iteration" else x)
    panel.set_ylabel(y.replace("_", " "))
    panel.grid(alpha=0.25)


def _block_medians(values: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The middle index and the median of each block of `values`, for blocks that grow along the run.

    Unsmoothed, a long run's noise would paint over the other curves.
    """
    edges = [0]
    while edges[-1] < len(values):
        edges.append(min(len(values), edges[-1] + 1 + edges[-1] // 50))
    middles = (np.array(edges[:-1]) + edges[1:] - 1) // 2
    return middles, np.array([np.median(block) for block in np.split(values, edges[1:-1])])


def _set_bound_scale(panel: Axes, bounds: dict[str, NDArray[np.float64]]) -> None:
    """Sets a scale that is linear near the best lower bound and logarithmic below, where runs begin."""
    ends = {job: float(np.median(values[-max(1, len(values) // 5) :])) for job, values in bounds.items()}
    top = max(ends.values())
    knee = max(3.0, 1e-6 * abs(top))
    low = max(top - 1e4 * knee, min(values.min() for values in bounds.values()))
    high = min(top + 2 * knee, max(values.max() for values in bounds.values()))
    _label_off_scale(panel, [job for job, end in ends.items() if end < low])
    if top - low < 4 * knee and high < top + 2 * knee:
        return

    def forward(bound: Any) -> Any:
        return np.arcsinh((bound - top) / knee)

    def inverse(height: Any) -> Any:
        return top + knee * np.sinh(height)

    panel.set_yscale("function", functions=(forward, inverse))
    ticks = inverse(np.linspace(forward(min(low, top - knee)), 0, 7))
    gaps = np.diff(ticks, append=top + knee)
    rounded = {
        round(tick, -math.floor(math.log10(gap / 2))) + 0.0 for tick, gap in zip(ticks, gaps, strict=True)
    }
    panel.set_yticks(sorted(rounded), [f"{tick:,.10g}" for tick in sorted(rounded)])
    panel.set_ylim(inverse(forward(low) - 0.2), inverse(forward(high) + 0.2))
