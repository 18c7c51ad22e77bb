"""A sweep's table, a row a job: saved for spreadsheets, and printed."""

import csv
import io
import math
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from torchvbsl.atomic import write_atomically
from torchvbsl.cli.sweep.outcome import Outcome

TABLE_FILE = "sweep.csv"
SEEDS_FILE = "seeds.csv"
_WIDTH = 110
_SCORES = ("mean_error", "sd_error", "c2st", "objective")


def save_table(outcomes: list[Outcome], path: Path) -> None:
    names = _parameter_names(outcomes)
    has_exact = any("lower_bound" in outcome.exact for outcome in outcomes)
    rows = [
        {
            "job": outcome.job.number,
            **outcome.job.swept,
            "status": outcome.status,
            "num_simulations": outcome.summary.get("num_simulations"),
            "num_reused": outcome.summary.get("num_reused"),
            "seconds": outcome.seconds and round(outcome.seconds, 2),
            "iterations": outcome.summary.get("iterations"),
            "simulations_per_draw": outcome.summary.get("simulations_per_draw"),
            "lower_bound": outcome.summary.get("lower_bound"),
            **({"exact_lower_bound": outcome.exact.get("lower_bound")} if has_exact else {}),
            **{key: outcome.summary.get(key) for key in _SCORES if any(key in o.summary for o in outcomes)},
            **{
                f"{key}/{name}": outcome.parameters.get(name, {}).get(key)
                for name in names
                for key in ("mean", "sd")
            },
            "warnings": " ".join(outcome.summary.get("warnings", [])),
            "error": outcome.error,
            "folder": outcome.folder.name,
        }
        for outcome in outcomes
    ]
    _save_rows(rows, path)


def save_seeds(outcomes: list[Outcome], path: Path) -> str | None:
    """A row for the jobs that differ only in their seed, with each figure's mean and sd. Also as text."""
    if len({outcome.job.swept.get("seed") for outcome in outcomes}) < 2:
        return None
    settings: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for outcome in outcomes:
        setting = tuple(item for item in outcome.job.swept.items() if item[0] != "seed")
        settings.setdefault(setting, []).append(outcome.summary | {"seconds": outcome.seconds})
    keys = [
        key
        for key in ("num_simulations", "seconds", "lower_bound", *_SCORES)
        if any(key in o.summary for o in outcomes)
    ]
    rows, shown = [], []
    for setting, jobs in settings.items():
        counts = {"seeds": len(jobs), "converged": sum(bool(job.get("converged")) for job in jobs)}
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
    csv.writer(text).writerows([map(_inert, rows[0]), *(map(_inert, row.values()) for row in rows)])
    # Excel takes a file for UTF-8 only if it starts with the mark.
    write_atomically(
        path,
        text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace"),
    )


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe. Numbers stay numbers."""
    is_formula = isinstance(value, str) and (value[:1] in ("\t", "\r") or value.lstrip()[:1] in tuple("=+-@"))
    return f"'{value}" if is_formula else value


def printed_table(outcomes: list[Outcome]) -> str:
    numbers = ["job", *(str(outcome.job.number) for outcome in outcomes)]
    keys = dict.fromkeys(key for outcome in outcomes for key in outcome.job.title)
    overview = [[key, *(str(outcome.job.title.get(key, "")) for outcome in outcomes)] for key in keys]
    figures = {
        "status": lambda outcome: outcome.status,
        "simulations": lambda outcome: _formatted(outcome.summary.get("num_simulations"), ","),
        "reused": lambda outcome: _formatted(outcome.summary.get("num_reused") or None, ","),
        "iterations": lambda outcome: _formatted(outcome.summary.get("iterations"), ","),
        "N": lambda outcome: _formatted(outcome.summary.get("simulations_per_draw"), ",.0f"),
        "seconds": lambda outcome: _formatted(outcome.seconds, ".1f"),
        "lower bound": lambda outcome: _formatted(outcome.summary.get("lower_bound"), ".2f"),
        "exact bound": lambda outcome: _formatted(outcome.exact.get("lower_bound"), ".2f"),
        "mean error": lambda outcome: _formatted(outcome.summary.get("mean_error"), ".2f"),
        "sd error": lambda outcome: _formatted(outcome.summary.get("sd_error"), ".0%"),
        "C2ST": lambda outcome: _formatted(outcome.summary.get("c2st"), ".3f"),
        "warnings": lambda outcome: "" if outcome.error else str(len(outcome.summary["warnings"])),
    }
    columns = ([name, *map(figure, outcomes)] for name, figure in figures.items())
    overview += [column for column in columns if any(column[1:])]
    blocks = [_aligned([numbers, *overview])]

    estimates = [
        [name, *(_estimate(outcome.parameters.get(name)) for outcome in outcomes)]
        for name in _parameter_names(outcomes)
    ]
    while estimates:
        count = 1
        while (
            count < len(estimates) and sum(max(map(len, c)) + 2 for c in estimates[: count + 1]) < _WIDTH - 5
        ):
            count += 1
        blocks.append(_aligned([numbers, *estimates[:count]]))
        estimates = estimates[count:]
    failures = [f"Job {outcome.job.number} failed: {outcome.error}" for outcome in outcomes if outcome.error]
    return "\n\n".join(blocks + (["\n".join(failures)] if failures else []))


def _parameter_names(outcomes: list[Outcome]) -> list[str]:
    return list(dict.fromkeys(name for outcome in outcomes for name in outcome.parameters))


def _formatted(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _estimate(statistics: dict[str, float] | None) -> str:
    """The mean, with the sd in brackets, both to the sd's second digit."""
    if statistics is None:
        return ""
    mean, sd = statistics["mean"], statistics["sd"]
    if mean is None:
        return ""
    if sd is None or not 1e-7 < sd < 1e7:
        return f"{_formatted(mean, '.7g')} ({_formatted(sd, '.2g')})"
    places = max(0, 1 - math.floor(math.log10(sd)))
    return f"{mean:.{places}f} ({sd:.{places}f})"


def _aligned(columns: list[list[str]]) -> str:
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
