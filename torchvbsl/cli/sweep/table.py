"""A sweep's table, with a row for each job, saved for spreadsheets and printed."""

import csv
import io
import math
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from torchvbsl.cli.sweep.record import JobRecord
from torchvbsl.posterior.report import spreadsheet_text
from torchvbsl.run.grades import lowest
from torchvbsl.storage.atomic import write_atomically

TABLE_FILE = "sweep.csv"
SEEDS_FILE = "seeds.csv"
_WIDTH = 110
_SCORES = ("mean_error", "sd_error", "c2st", "reference_c2st", "objective")
_ALWAYS = ("cpu_seconds", "mc_error", "mc_error_sd", "log_evidence", "log_evidence_error")


def save_table(records: list[JobRecord], path: Path) -> None:
    names = _parameter_names(records)
    has_exact = any("lower_bound" in record.exact for record in records)
    rows = [
        {
            "job": record.job.number,
            "status": record.status,
            "grade": record.grade,
            "simulations_needed": record.summary.get("simulations_needed"),
            "num_simulations": record.summary.get("num_simulations"),
            "num_reused": record.summary.get("num_reused"),
            "seconds": record.seconds,
            **{key: record.summary.get(key) for key in _ALWAYS},
            "iterations": record.summary.get("iterations"),
            "simulations_per_draw": record.summary.get("simulations_per_draw"),
            "lower_bound": record.summary.get("lower_bound"),
            **({"exact_lower_bound": record.exact.get("lower_bound")} if has_exact else {}),
            **{key: record.summary.get(key) for key in _SCORES if any(key in r.summary for r in records)},
            **{
                f"{key}/{name}": record.parameters.get(name, {}).get(key)
                for name in names
                for key in ("mean", "sd")
            },
            "warnings": " ".join(record.summary.get("warnings", [])),
            "error": record.error,
            "folder": record.folder.name,
        }
        for record in records
    ]
    _save_rows([_with_swept(row, r.job.swept) for row, r in zip(rows, records, strict=True)], path)


def _with_swept(row: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    """The row with the swept values after its first column. A result of the same name gets a prefix."""
    first, *others = ((f"fit/{key}" if key in swept else key, value) for key, value in row.items())
    return dict([first, *swept.items(), *others])


def save_seeds(records: list[JobRecord], path: Path) -> str | None:
    """Saves each figure's mean and sd over the jobs that differ only in their seed.

    Returns the same table as text, or None if the sweep has only one seed.
    """
    if len({record.job.swept.get("seed") for record in records}) < 2:
        return None
    settings: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for record in records:
        setting = tuple(item for item in record.job.swept.items() if item[0] != "seed")
        settings.setdefault(setting, []).append(
            record.summary | {"seconds": record.seconds, "grade": record.grade}
        )
    keys = [
        key
        for key in ("num_simulations", "seconds", "cpu_seconds", "lower_bound", "log_evidence", *_SCORES)
        if any(r.summary.get(key) is not None for r in records)
    ]
    rows, shown = [], []
    for setting, jobs in settings.items():
        counts: dict[str, Any] = {
            "seeds": len(jobs),
            "converged": sum(bool(job.get("converged")) for job in jobs),
        }
        counts["lowest_grade"] = lowest(*(job["grade"] or "none" for job in jobs))
        moments = {key: _moments([job[key] for job in jobs if job.get(key) is not None]) for key in keys}
        rows.append(
            dict(setting) | counts | {f"{key}_{k}": v for key in keys for k, v in moments[key].items()}
        )
        shown.append(dict(setting) | counts | {key: _estimate(moments[key]) for key in keys})
    _save_rows(rows, path)
    return "Mean (sd) over seeds:\n" + _aligned(
        [[key, *(str(row[key]) for row in shown)] for key in shown[0]]
    )


def _moments(values: list[float]) -> dict[str, Any]:
    return {"mean": fmean(values) if values else None, "sd": stdev(values) if len(values) > 1 else None}


def _save_rows(rows: list[dict[str, Any]], path: Path) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(
        [map(spreadsheet_text, rows[0]), *(map(spreadsheet_text, row.values()) for row in rows)]
    )
    # Excel takes a file for UTF-8 only if it starts with a byte order mark.
    write_atomically(
        path,
        text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace"),
    )


def printed_table(records: list[JobRecord]) -> str:
    """The sweep as text: an overview, the parameters' means and sds in blocks that fit a line, and errors."""
    numbers = ["job", *(str(record.job.number) for record in records)]
    keys = dict.fromkeys(key for record in records for key in record.job.title)
    overview = [[key, *(str(record.job.title.get(key, "")) for record in records)] for key in keys]
    figures = {
        "status": lambda record: record.status,
        "grade": lambda record: record.grade,
        "simulations": lambda record: _formatted(record.summary.get("num_simulations"), ","),
        "reused": lambda record: _formatted(record.summary.get("num_reused") or None, ","),
        "iterations": lambda record: _formatted(record.summary.get("iterations"), ","),
        "N": lambda record: _formatted(record.summary.get("simulations_per_draw"), ",.0f"),
        "seconds": lambda record: _formatted(record.seconds, ".1f"),
        "lower bound": lambda record: _formatted(record.summary.get("lower_bound"), ".2f"),
        "exact bound": lambda record: _formatted(record.exact.get("lower_bound"), ".2f"),
        "mean error": lambda record: _formatted(record.summary.get("mean_error"), ".2f"),
        "sd error": lambda record: _formatted(record.summary.get("sd_error"), ".0%"),
        "C2ST": lambda record: _formatted(record.summary.get("c2st"), ".3f"),
        "of the reference": lambda record: _formatted(record.summary.get("reference_c2st"), ".3f"),
        "warnings": lambda record: "" if record.error else str(len(record.summary["warnings"])),
    }
    columns = ([name, *map(figure, records)] for name, figure in figures.items())
    overview += [column for column in columns if any(column[1:])]
    blocks = [_aligned([numbers, *overview])]

    estimates = [
        [name, *(_estimate(record.parameters.get(name)) for record in records)]
        for name in _parameter_names(records)
    ]
    while estimates:
        count = 1
        while (
            count < len(estimates) and sum(max(map(len, c)) + 2 for c in estimates[: count + 1]) < _WIDTH - 5
        ):
            count += 1
        blocks.append(_aligned([numbers, *estimates[:count]]))
        estimates = estimates[count:]
    failures = [f"Job {record.job.number} failed: {record.error}" for record in records if record.error]
    return "\n\n".join(blocks + (["\n".join(failures)] if failures else []))


def _parameter_names(records: list[JobRecord]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record.parameters))


def _formatted(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _estimate(statistics: dict[str, float] | None) -> str:
    """The mean, with the sd in brackets, both to the sd's second digit."""
    if statistics is None:
        return ""
    mean, sd = statistics["mean"], statistics["sd"]
    if mean is None:
        return ""
    if sd == 0 and abs(mean) < 1:
        return f"{mean:.3g} (0)"
    if sd is None or not 1e-7 < sd < 1e7:
        return f"{_formatted(mean, '.7g')} ({_formatted(sd, '.2g')})"
    places = max(0, 1 - math.floor(math.log10(sd)))
    return f"{mean:.{places}f} ({sd:.{places}f})"


def _aligned(columns: list[list[str]]) -> str:
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
