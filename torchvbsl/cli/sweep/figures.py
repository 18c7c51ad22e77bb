"""The figures that compare a sweep's jobs: marginal densities, bounds and step sizes, and errors."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from torchvbsl.atomic import write_atomically
from torchvbsl.cli.sweep.panels import (
    Styles,
    draw_curves,
    draw_densities,
    draw_exact_bounds,
    draw_exact_densities,
)
from torchvbsl.cli.sweep.record import JobRecord

MAX_PANELS = 24
_ERRORS = {"mean_error": "worst error of a mean, in sds", "sd_error": "worst relative error of an sd"}
_DASHES = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 3))]


def save_figures(records: list[JobRecord], folder: Path, split_by: str | None = None) -> list[str]:
    """Save the figures that the jobs have data for, a set for each value of `split_by`, and name them."""
    sets: dict[str, list[JobRecord]] = {}
    for record in records:
        if record.error is None:
            value = record.job.swept.get(str(split_by))
            suffix = "" if value is None else "_" + re.sub(r"[^\w.+-]+", "_", str(value), flags=re.ASCII)[:60]
            sets.setdefault(suffix, []).append(record)
    names = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix, finished in sets.items():
            for name, figure in comparison_figures(finished):
                content = io.BytesIO()
                figure.savefig(content, format="png", dpi=120)
                names.append(name.replace(".png", f"{suffix}.png"))
                write_atomically(folder / names[-1], content.getvalue())
    return names


def comparison_figures(records: list[JobRecord]) -> Iterator[tuple[str, Figure]]:
    styles = _styles(records)
    samples = {record.job.number: _samples(record) for record in records}
    # Two models may use one name for different things, so each has its own panels.
    panels = list(dict.fromkeys((record.model, name) for record in records for name in record.parameters))
    converged = {record.job.number for record in records if record.status == "converged"}
    several_models = len({model for model, _ in panels}) > 1
    for page, first in enumerate(range(0, len(panels), MAX_PANELS)):
        shown = panels[first : first + MAX_PANELS]
        figure, axes = _figure(len(shown), min(4, math.ceil(len(shown) ** 0.5)), (3.3, 2.5), records, styles)
        for panel, (model, name) in zip(axes, shown, strict=True):
            jobs = [r.job.number for r in records if r.model == model and name in r.parameters]
            draw_densities(panel, {job: samples[job][name] for job in jobs}, styles, converged)
            known = (r.exact.get("densities", {}) for r in records if r.job.number in jobs)
            draw_exact_densities(panel, {label: row[name] for found in known for label, row in found.items()})
            panel.set_title(f"{model}: {name}" if several_models else name, parse_math=False, fontsize=10)
        yield f"marginals{f'_{page + 1}' if page else ''}.png", figure

    histories = {record.job.number: _history(record) for record in records}
    curves = [
        key for key in ("lower_bound", "step_size") if any(key in table for table in histories.values())
    ]
    if curves:
        drawn = [record for record in records if any(key in histories[record.job.number] for key in curves)]
        figure, axes = _figure(2 * len(curves), 2, (5.5, 3.3), drawn, styles)
        for panel, (y, x) in zip(
            axes, ((y, x) for y in curves for x in ("iteration", "simulations")), strict=True
        ):
            draw_curves(panel, {job: table for job, table in histories.items() if y in table}, x, y, styles)
            if y == "lower_bound":
                draw_exact_bounds(panel, {r.job.number: r.exact[y] for r in drawn if y in r.exact}, styles)
        yield "curves.png", figure

    measured = [record for record in records if "c2st" in record.summary]
    if measured:
        figure, axes = _figure(2, 2, (5.5, 3.6), measured, styles)
        for panel, (y, label) in zip(axes, _ERRORS.items(), strict=True):
            for job, summary in ((record.job.number, record.summary) for record in measured):
                panel.plot(summary["num_simulations"], summary[y], "o", color=styles[job]["color"], zorder=3)
            if tables := {job: table for job, table in histories.items() if y in table}:
                draw_curves(panel, tables, "simulations", y, styles)
            panel.set(xscale="log", ylabel=label)
            panel.set_title("dot: the final posterior", fontsize=8, color="0.35", loc="right")
        yield "errors.png", figure


def _samples(record: JobRecord) -> dict[str, NDArray[np.float64]]:
    """A job's draws by name. Columns go by position: the header may have been changed for spreadsheets."""
    draws = pd.read_csv(record.folder / "samples.csv").to_numpy(dtype=float)
    return dict(zip(record.parameters, draws.T, strict=True))


def _history(record: JobRecord) -> pd.DataFrame:
    try:
        return (
            pd.read_csv(record.folder / "history.csv")
            .replace([np.inf, -np.inf], np.nan)
            .dropna(axis=1, how="all")
        )
    except (FileNotFoundError, pd.errors.EmptyDataError):
        return pd.DataFrame()


def _styles(records: list[JobRecord]) -> Styles:
    """Each job's line. Those that differ only in their seed share a colour, and differ in their dashes."""
    settings = [tuple(item for item in record.job.title.items() if item[0] != "seed") for record in records]
    if len(set(settings)) == 1:
        settings = [(("job", index),) for index in range(len(settings))]
    distinct = list(dict.fromkeys(settings))
    colours = matplotlib.colormaps["tab10"]
    styles: Styles = {}
    used = [0] * colours.N
    for record, setting in zip(records, settings, strict=True):
        colour = distinct.index(setting) % colours.N
        styles[record.job.number] = {
            "color": colours(colour),
            "linestyle": _DASHES[used[colour] % len(_DASHES)],
        }
        used[colour] += 1
    return styles


def _figure(
    count: int, columns: int, size: tuple[float, float], records: list[JobRecord], styles: Styles
) -> tuple[Figure, list[Axes]]:
    """A grid of panels over a legend, with room made for the legend however long it is."""
    rows, width = math.ceil(count / columns), max(columns * size[0], 8.0)
    labels = [
        textwrap.fill(f"{record.job.number}: {record.job.label}".rstrip(": "), 100) for record in records
    ]
    legend_columns = max(1, min(len(labels), int(width / (0.9 + 0.075 * max(map(len, labels))))))
    legend_rows = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns)
    height = rows * size[1] + (0.8 if rows == 1 else 0) + 0.21 * legend_rows + 0.2
    figure = Figure(figsize=(width, height), layout="constrained")
    handles = [Line2D([], [], **styles[record.job.number]) for record in records]
    legend = figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
        fontsize=9,
        handlelength=3.5,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes
