"""`data.group`: a fit for each data set in one table, and a row of results for each."""

import sys
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from torchvbsl.cli.job import DataGroup, read_groups_of, run_job
from torchvbsl.cli.quoting import escaped
from torchvbsl.cli.sweep.plan import PlannedJob
from torchvbsl.cli.sweep.record import JOB_FILE, read_record, run_and_record
from torchvbsl.cli.sweep.table import printed_table, save_table
from torchvbsl.cli.values import with_values

TABLE_FILE = "groups.csv"


def run_groups(config: DictConfig, folder: Path) -> int:
    """Fits each group and returns the exit status. A fit that fails does not stop the others."""
    sheets, column = read_groups_of(config), str(config.data.group)
    if config.resume is not True and any(folder.glob("*/checkpoint.pt")):
        raise ValueError(
            f"{folder} already holds fits. Pass resume=true to go on, or choose another run_dir."
        )
    jobs = [PlannedJob(number, [], {column: label}, {column: label}) for number, label in enumerate(sheets)]
    for job in jobs:
        (folder / job.folder_name / JOB_FILE).unlink(missing_ok=True)
    status = 0
    try:
        for job, (label, sheet) in zip(jobs, sheets.items(), strict=True):
            own, place = with_values(config, {"data": {"only": escaped(label)}}), folder / job.folder_name
            group = DataGroup(sheet, folder / "simulations")
            run_and_record(job, place, partial(run_job, own, place, job.swept, group=group))
    except KeyboardInterrupt:
        status = 130
    records = [read_record(job, folder / job.folder_name, "The run was interrupted.") for job in jobs]
    save_table(records, folder / TABLE_FILE)
    print(f"\n{printed_table(records)}\n\nResults: {folder / TABLE_FILE}", flush=True)
    if failed := sum(record.error is not None for record in records):
        print(f"Error: {failed} of {len(jobs)} groups failed.", file=sys.stderr)
    return status or int(failed > 0)
