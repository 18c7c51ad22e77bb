"""The record that each job of a sweep leaves in its folder."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchvbsl.cli.console import escape_unencodable_output
from torchvbsl.cli.errors import one_line, report
from torchvbsl.cli.job import JobResult, print_warnings
from torchvbsl.cli.sweep.plan import PlannedJob
from torchvbsl.storage.atomic import write_atomically

JOB_FILE = "job.json"


@dataclass
class JobRecord:
    """A job's outcome, read from its folder: an error, or the content of `summary.json`."""

    job: PlannedJob
    folder: Path
    error: str | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    seconds: float | None = None
    model: str = ""
    exact: dict[str, Any] = field(default_factory=dict)

    @property
    def status(self) -> str:
        if self.error is not None:
            return "failed"
        return "converged" if self.summary["converged"] else "not converged"

    @property
    def grade(self) -> str:
        """The job's grade, or "" if it failed. Earlier releases saved none, so `converged` stands in."""
        if self.error is not None:
            return ""
        return self.summary.get("grade", "converged" if self.summary["converged"] else "none")

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        return self.summary.get("parameters", {})


def run_and_record(job: PlannedJob, folder: Path, fit: Callable[[], JobResult]) -> dict[str, Any]:
    """Runs the job, and returns what it writes to `job.json`, which outlives the job's process."""
    escape_unencodable_output()  # A launcher's process has not been through `main`.
    print(f"Job {job.number}: {job.label}", flush=True)
    record: dict[str, Any] = {"running": True}
    write_atomically(folder / JOB_FILE, json.dumps(record | {"overrides": job.overrides}).encode())
    try:
        result = fit()
    except Exception as error:
        print(f"Job {job.number} failed. {report(error)}", file=sys.stderr, flush=True)
        record = {"error": one_line(error), "report": report(error)}
    else:
        print_warnings(f"job {job.number}: {sentence}" for sentence in result.warnings)
        record = {"seconds": result.seconds, "model": result.model, "interrupted": result.interrupted}
        record |= {"exact": result.exact, "objective": result.objective}
    write_atomically(folder / JOB_FILE, json.dumps(record | {"overrides": job.overrides}, indent=2).encode())
    if record.get("interrupted"):
        raise KeyboardInterrupt
    return record


def is_running(folder: Path) -> bool:
    """Whether the job has started and not ended, as also after its process was killed."""
    return (folder / JOB_FILE).exists() and "running" in json.loads((folder / JOB_FILE).read_text("utf-8"))


def read_record(job: PlannedJob, folder: Path, unfinished: str) -> JobRecord:
    """Reads the job's record from `folder`. `unfinished` is the error to give if the job never ended."""
    if not (folder / JOB_FILE).exists() or is_running(folder):
        return JobRecord(job, folder, unfinished)
    record = json.loads((folder / JOB_FILE).read_text("utf-8"))
    if "error" in record:
        return JobRecord(job, folder, record["error"])
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
    except (OSError, ValueError) as error:
        return JobRecord(job, folder, f"Its summary cannot be read: {error}")
    summary |= {"objective": record["objective"]} if isinstance(record.get("objective"), float) else {}
    exact = record.get("exact", {})
    summary |= {"reference_c2st": exact["c2st"]} if "c2st" in exact else {}
    for key in ("mc_error", "mc_error_sd"):
        errors = [row[key] for row in summary["parameters"].values() if row.get(key) is not None]
        summary[key] = max(errors, default=None)
    return JobRecord(job, folder, None, summary, summary["seconds"], record["model"], exact)
