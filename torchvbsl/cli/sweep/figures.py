"""The figures that compare a sweep's jobs: marginal densities, bounds and step sizes, and errors."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from torchvbsl.cli.job import REFERENCE_FILE
from torchvbsl.cli.sweep.panels import (
    REFERENCE_STYLE,
    Styles,
    draw_curves,
    draw_densities,
    draw_exact_bounds,
    draw_exact_densities,
)
from torchvbsl.cli.sweep.record import JobRecord
from torchvbsl.storage.atomic import write_atomically

MAX_PANELS = 24
_ERRORS = {"mean_error": "largest error of a mean, in sds", "sd_error": "largest relative error of an sd"}
_DASHES = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 3))]

Settings = dict[str, list[JobRecord]]
"""The jobs that differ only in their seed, under the label that they have in a legend."""


def save_figures(records: list[JobRecord], folder: Path, split_by: str | None = None) -> list[str]:
    """Saves the figures as PNG and PDF, a set for each value of `split_by`, and returns the PNGs' names."""
    sets: dict[str, list[JobRecord]] = {}
    for record in records:
        if record.error is None:
            value = record.job.swept.get(str(split_by))
            suffix = "" if value is None else "_" + re.sub(r"[^\w.+-]+", "_", str(value), flags=re.ASCII)[:60]
            sets.setdefault(suffix, []).append(record)
    names = []
    with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse type 3.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix, finished in sets.items():
            for name, figure in comparison_figures(finished):
                names.append(name.replace(".png", f"{suffix}.png"))
                for kind in ("png", "pdf"):
                    figure.savefig(content := io.BytesIO(), format=kind, dpi=120)
                    write_atomically((folder / names[-1]).with_suffix(f".{kind}"), content.getvalue())
                    figure.set_layout_engine("none")  # The second file reuses the first one's layout.
    return names


def comparison_figures(records: list[JobRecord]) -> Iterator[tuple[str, Figure]]:
    """Each figure that the jobs have data for, with its file's name."""
    title, settings = _settings(records)
    colours = matplotlib.colormaps["tab10"]
    styles: Styles = {
        label: {"color": colours(index % colours.N), "linestyle": _DASHES[index // colours.N % len(_DASHES)]}
        for index, label in enumerate(settings)
    }
    yield from _marginal_figures(records, settings, styles, title)
    histories = {label: [_history(record) for record in jobs] for label, jobs in settings.items()}

    def having(column: str) -> dict[str, list[pd.DataFrame]]:
        found = {label: [t for t in tables if column in t] for label, tables in histories.items()}
        return {label: tables for label, tables in found.items() if tables}

    if curves := [key for key in ("lower_bound", "step_size") if having(key)]:
        drawn = {label: settings[label] for key in curves for label in having(key)}
        figure, axes = _figure(2 * len(curves), 2, (3.9, 2.7), drawn, styles, title)
        places = ((y, x) for y in curves for x in ("iteration", "simulations"))
        for panel, (y, x) in zip(axes, places, strict=True):
            draw_curves(panel, having(y), x, y, styles)
            if y == "lower_bound":
                exact = {label: jobs[0].exact[y] for label, jobs in drawn.items() if y in jobs[0].exact}
                draw_exact_bounds(panel, exact, styles)
        yield "curves.png", figure

    if measured := {label: jobs for label, jobs in settings.items() if "c2st" in jobs[0].summary}:
        figure, axes = _figure(2, 2, (3.9, 2.7), measured, styles, title)
        for panel, (y, name) in zip(axes, _ERRORS.items(), strict=True):
            for label, jobs in measured.items():
                ends: Any = ([job.summary.get(key) for job in jobs] for key in ("num_simulations", y))
                panel.plot(*ends, "o", color=styles[label]["color"], markersize=4, zorder=3)
            if having(y):
                draw_curves(panel, having(y), "simulations", y, styles)
            panel.set(xscale="log", xlabel="simulations", ylabel=name)
            panel.set_title("dots: the final posteriors", fontsize=8, color="0.35", loc="right")
        yield "errors.png", figure


def _marginal_figures(
    records: list[JobRecord], settings: Settings, styles: Styles, title: str
) -> Iterator[tuple[str, Figure]]:
    """The figures of marginal densities, with a panel for each parameter, and their files' names."""
    samples = {record.job.number: _draws(record, "samples.csv") for record in records}
    with_reference = {r.model: r for r in records if (r.folder / REFERENCE_FILE).exists()}
    references = {model: _draws(record, REFERENCE_FILE) for model, record in with_reference.items()}
    # Two models may use one name for different things, so each has its own panels.
    panels = list(dict.fromkeys((record.model, name) for record in records for name in record.parameters))
    converged = {label for label, jobs in settings.items() if all(j.status == "converged" for j in jobs)}
    several_models = len({model for model, _ in panels}) > 1
    for page, first in enumerate(range(0, len(panels), MAX_PANELS)):
        shown = panels[first : first + MAX_PANELS]
        columns = min(4, math.ceil(len(shown) ** 0.5))
        figure, axes = _figure(len(shown), columns, (2.6, 2.0), settings, styles, title, bool(references))
        for panel, (model, name) in zip(axes, shown, strict=True):
            jobs = {
                label: [job for job in own if job.model == model and name in job.parameters]
                for label, own in settings.items()
            }
            draws = {label: [samples[j.job.number][name] for j in own] for label, own in jobs.items() if own}
            draw_densities(panel, draws, styles, converged, references.get(model, {}).get(name))
            known = (job.exact.get("densities", {}) for own in jobs.values() for job in own)
            draw_exact_densities(panel, {label: row[name] for found in known for label, row in found.items()})
            panel.set_xlabel(f"{model}: {name}" if several_models else name, parse_math=False, fontsize=10)
        yield f"marginals{f'_{page + 1}' if page else ''}.png", figure


def _settings(records: list[JobRecord]) -> tuple[str, Settings]:
    """The legend's title, which names the keys that vary, and the jobs grouped by those keys' values."""
    keys = dict.fromkeys(key for record in records for key in record.job.title)
    values = {key: {record.job.title.get(key) for record in records} for key in keys}
    varied = [key for key in keys if len(values[key]) > 1 and key != "seed"]
    settings: Settings = {}
    for record in records:
        label = ", ".join(str(record.job.title[key]) for key in varied if key in record.job.title)
        unnamed = record.summary.get("method", "fit") if "seed" in keys else str(record.job.number)
        settings.setdefault(label or unnamed, []).append(record)
    return ", ".join(key for key in varied if key != "case"), settings


def _draws(record: JobRecord, file: str) -> dict[str, NDArray[np.float64]]:
    """A file's draws by name. Columns go by position: the header may have been changed for spreadsheets."""
    draws = pd.read_csv(record.folder / file).to_numpy(dtype=float)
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


def _figure(
    count: int,
    columns: int,
    size: tuple[float, float],
    settings: Settings,
    styles: Styles,
    title: str,
    has_reference: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A grid of panels over a legend, with room made for the legend however long it is."""
    rows, width = math.ceil(count / columns), max(columns * size[0], 6.0)
    entries: list[tuple[str, Any]] = [
        (textwrap.fill(key, 70), Line2D([], [], **styles[key])) for key in settings
    ]
    entries += [("reference", Patch(**REFERENCE_STYLE))] * has_reference
    if (seeds := max(map(len, settings.values()))) > 1:
        title = "; ".join(filter(None, [title, f"bands: the range over {seeds} seeds"]))
    labels, handles = zip(*entries, strict=True)
    legend_columns = max(1, min(len(labels), int(width / (0.8 + 0.075 * max(map(len, labels))))))
    legend_rows = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns) + bool(title)
    height = rows * size[1] + (0.6 if rows == 1 else 0) + 0.21 * legend_rows + 0.2
    figure = Figure(figsize=(width, height), layout="constrained")
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": legend_columns, "frameon": False}
    legend = figure.legend(handles, labels, title=title, fontsize=9, title_fontsize=9, **place)
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes
