"""`data.group`: a fit for each data set in one table, and a row of results for each."""

import sys
from copy import deepcopy
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from torchvbsl.cli.job import Group, read_groups_of, run_job
from torchvbsl.cli.quoting import escaped
from torchvbsl.cli.sweep.outcome import JOB_FILE, read_outcome, record_outcome
from torchvbsl.cli.sweep.plan import Job
from torchvbsl.cli.sweep.table import printed_table, save_table

TABLE_FILE = "groups.csv"


def run_groups(config: DictConfig, folder: Path) -> int:
    """A group that fails does not stop the others."""
    sheets, column = read_groups_of(config), str(config.data.group)
    if config.resume is not True and any(folder.glob("*/checkpoint.pt")):
        raise ValueError(
            f"{folder} already holds fits. Pass resume=true to go on, or choose another run_dir."
        )
    jobs = [Job(number, [], {column: label}, {column: label}) for number, label in enumerate(sheets)]
    for job in jobs:
        (folder / job.folder_name / JOB_FILE).unlink(missing_ok=True)
    status = 0
    try:
        for job, (label, sheet) in zip(jobs, sheets.items(), strict=True):
            own, place = deepcopy(config), folder / job.folder_name
            own.data.only = escaped(label)
            group = Group(sheet, folder / "simulations")
            record_outcome(job, place, partial(run_job, own, place, job.swept, group=group))
    except KeyboardInterrupt:
        status = 130
    outcomes = [read_outcome(job, folder / job.folder_name, "The run was interrupted.") for job in jobs]
    save_table(outcomes, folder / TABLE_FILE)
    print(f"\n{printed_table(outcomes)}\n\nResults: {folder / TABLE_FILE}", flush=True)
    if failed := sum(outcome.error is not None for outcome in outcomes):
        print(f"Error: {failed} of {len(jobs)} groups failed.", file=sys.stderr)
    return status or int(failed > 0)
