"""One panel of a comparison, scaled so that every job in it can be seen."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

Styles = dict[int, dict[str, Any]]
"""Line properties by job number."""


def draw_densities(
    panel: Axes, samples: dict[int, NDArray[np.float64]], styles: Styles, converged: set[int]
) -> None:
    """A density for each job's draws, `[n]`. The converged jobs set the scale, so none that diverged can."""
    spans, peaks = {}, {}
    for job, draws in samples.items():
        draws = draws[np.abs(draws) < 1e150]  # beyond that, and for NaN, there is nothing to draw
        if len(draws) == 0:
            continue
        lower, upper = np.quantile(draws, [0.25, 0.75])
        spread = upper - lower
        spans[job] = low, high = max(draws.min(), lower - 6 * spread), min(draws.max(), upper + 6 * spread)
        if spread <= 1e-12 * abs(upper):  # a chain that never moved, or a collapsed fit
            panel.axvline(lower, **styles[job])
            continue
        counts, edges = np.histogram(draws, 400, (low, high))
        width = edges[1] - edges[0]
        bandwidth = 1.1 * min(draws.std(), spread / 1.35) * len(np.unique(draws)) ** -0.2
        # Reflection at the ends keeps the height of a density that leans on a bound.
        density = gaussian_filter1d(counts / (len(draws) * width), bandwidth / width, mode="reflect")
        panel.plot(edges[:-1] + width / 2, density, linewidth=1.3, **styles[job])
        peaks[job] = density.max()
    if peaks:
        anchors = [job for job in peaks if job in converged] or list(peaks)
        low, high = min(spans[job][0] for job in anchors), max(spans[job][1] for job in anchors)
        reach = 1.5 * (high - low)
        near = [job for job, span in spans.items() if span[0] < high + reach and span[1] > low - reach]
        low = max(low - reach, min(spans[job][0] for job in near))
        high = min(high + reach, max(spans[job][1] for job in near))
        panel.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
        tallest = max(peaks.get(job, 0) for job in near)
        panel.set_ylim(0, 1.08 * min(tallest, 3 * max(peaks[job] for job in anchors)))
        _label_off_scale(panel, [job for job in samples if job not in near])
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    panel.locator_params(axis="x", nbins=4)
    panel.ticklabel_format(axis="x", scilimits=(-3, 4))


def draw_exact_densities(panel: Axes, normals: dict[str, tuple[float, float]]) -> None:
    """A dotted normal density for each label's mean and sd."""
    points = np.linspace(*panel.get_xlim(), 300)
    for (label, (mean, sd)), grey in zip(normals.items(), cycle(("0", "0.55")), strict=False):
        density = np.exp(-(((points - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
        panel.plot(points, density, color=grey, linestyle=":", linewidth=1.8, label=label, scalex=False)
        panel.set_ylim(0, max(panel.get_ylim()[1], 1.08 * density.max()))
    if normals:
        panel.legend(frameon=False, fontsize=8, loc="upper left")


def draw_exact_bounds(panel: Axes, bounds: dict[int, float], styles: Styles) -> None:
    for job, bound in bounds.items():
        panel.axhline(bound, color=styles[job]["color"], linestyle=":", linewidth=1.2)
    if bounds:
        panel.set_title("dotted: each job's exact optimum", fontsize=8, color="0.35", loc="right")


def _label_off_scale(panel: Axes, jobs: list[int]) -> None:
    if jobs:
        text = f"off the scale: {', '.join(map(str, jobs))}"
        panel.text(1, 1, text, transform=panel.transAxes, ha="right", va="top", fontsize=8, color="0.35")


def draw_curves(panel: Axes, histories: dict[int, pd.DataFrame], x: str, y: str, styles: Styles) -> None:
    lengths, curves = [], {}
    for job, history in histories.items():
        table = history[[x, y]].dropna()
        kept, values = _block_medians(table[y].to_numpy())
        places = table[x].to_numpy()[kept] + (x == "iteration")
        panel.plot(places, values, linewidth=1.2, marker="o" if len(kept) == 1 else None, **styles[job])
        lengths.append(places.max())
        curves[job] = values
    if max(lengths) > 8 * min(lengths):
        panel.set_xscale("log")
    if y == "lower_bound":
        _set_bound_scale(panel, curves)
    elif all((values > 0).any() for values in curves.values()):
        panel.set_yscale("log", nonpositive="mask")
    panel.set_xlabel("iterations" if x == "iteration" else x)
    panel.set_ylabel(y.replace("_", " "))
    panel.grid(alpha=0.25)


def _block_medians(values: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Medians over blocks that grow along the run. A long run's noise would paint over the other curves."""
    edges = [0]
    while edges[-1] < len(values):
        edges.append(min(len(values), edges[-1] + 1 + edges[-1] // 50))
    middles = (np.array(edges[:-1]) + edges[1:] - 1) // 2
    return middles, np.array([np.median(block) for block in np.split(values, edges[1:-1])])


def _set_bound_scale(panel: Axes, bounds: dict[int, NDArray[np.float64]]) -> None:
    """Sets a scale that is linear near the best bound and logarithmic below, where the first ones lie."""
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
