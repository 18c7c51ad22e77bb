"""The files that a finished fit leaves in its run folder."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from torchvbsl.posterior.figures.plots import convergence_figure, png
from torchvbsl.posterior.posterior import Posterior
from torchvbsl.run.grades import GRADES
from torchvbsl.run.run import Run
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.storage.atomic import write_atomically

_SAMPLES, _MOST_NUMBERS = 10_000, 2_000_000
_MOST_PLOTTED, _MOST_PAIRED = 60, 6
_FINAL_FIGURES = ("lower_bound", "num_simulations", "converged", "seconds", "mean_error", "sd_error", "c2st")


def write_report(posterior: Posterior, run: Run, hyperparameters: dict[str, Any]) -> None:
    """Writes the posterior, tables and pictures. It seeds torch's generator, which the caller restores."""
    folder, dashboard = run.directory, run.dashboard
    if folder is None or dashboard is None:
        return
    posterior.save(folder / "posterior.pt")
    torch.default_generator.manual_seed(derive_seed(run.seed, 0))
    write_table(
        folder / "samples.csv",
        posterior.names,
        posterior.sample((min(_SAMPLES, _MOST_NUMBERS // len(posterior.names)),)).tolist(),
    )
    columns = list(dict.fromkeys(key for row in posterior.history for key in row))
    write_table(
        folder / "history.csv", columns, ([row.get(c, "") for c in columns] for row in posterior.history)
    )
    statistics = posterior.statistics()
    summary = {
        "parameters": statistics,
        "num_simulations": posterior.num_simulations,
        "num_reused": posterior.num_reused,
        "converged": posterior.converged,
        "grade": posterior.grade,
        "simulations_needed": posterior.simulations_needed,
        "warnings": posterior.warnings,
        "notices": posterior.notices,
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "method": posterior.method,
        "seed": posterior.seed,
        "seconds": posterior.seconds,
        "cpu_seconds": round(run.budget.cpu_seconds - posterior.details.get("reference_cpu_seconds", 0), 3),
        **posterior.details,
    }
    text = json.dumps(_without_nan(summary), indent=2, ensure_ascii=False)
    write_atomically(folder / "summary.json", f"{text}\n".encode())

    step = max(0, len(posterior.history) - 1)
    shown = posterior.upper_names[:_MOST_PLOTTED]
    picture = png(posterior.plot(shown, pairs=len(shown) <= _MOST_PAIRED))
    write_atomically(folder / "posterior.png", picture)
    dashboard.picture(step, "posterior", picture)
    if posterior.inputs.groups is not None:
        write_atomically(folder / "groups.png", png(posterior.plot_groups()))
    if posterior.history:
        write_atomically(
            folder / "convergence.png", png(convergence_figure(posterior.history, posterior.upper_names))
        )
    dashboard.sentences(step, "warnings", posterior.warnings)
    metrics = {key: summary.get(key) for key in _FINAL_FIGURES} | {"grade": GRADES.index(posterior.grade)}
    metrics |= {
        f"{key}/{name}": statistics[name][key] for name in posterior.upper_names for key in ("mean", "sd")
    }
    final = {f"summary/{key}": float(v) for key, v in metrics.items() if isinstance(v, int | float)}
    dashboard.hyperparameters(
        step, {"method": posterior.method, "seed": posterior.seed, **hyperparameters}, final
    )


def spreadsheet_text(value: Any) -> Any:
    """The value, with an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and (value[:1] in ("\t", "\r") or value.lstrip()[:1] in tuple("=+-@"))
    return f"'{value}" if is_formula else value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(spreadsheet_text, header))
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode())


def _without_nan(value: Any) -> Any:
    """The value with None for each NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
