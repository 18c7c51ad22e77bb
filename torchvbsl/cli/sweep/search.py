"""A sweep that one of Hydra's own sweepers plans, such as Optuna's, from the figure that each job returns."""

import json
import secrets
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from torchvbsl.cli.config import Composer
from torchvbsl.cli.job import run_job
from torchvbsl.cli.quoting import quoted
from torchvbsl.cli.sweep.plan import PlannedJob, plain_value
from torchvbsl.cli.sweep.record import JOB_FILE, read_record, run_and_record
from torchvbsl.cli.sweep.results import refuse_used_folder, report_sweep

_HIGHER_IS_BETTER = ("lower_bound", "log_evidence", "converged")


def run_search(compose: Composer, shared: DictConfig, overrides: list[str], folder: Path) -> int:
    """Runs the jobs that the sweeper chooses, reports on them, and returns the exit status."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    given = {override.key_or_group for override in parsed}
    if shared.objective is None:
        raise ValueError("This sweeper needs a figure from each job. Set objective, to c2st for example.")
    if shared.resume is True or shared.cases:
        raise ValueError("This sweeper chooses its own jobs, so it takes neither resume=true nor cases.")
    refuse_used_folder(shared, folder)
    swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
    swept += [str(key).lstrip("+") for key in shared.hydra.sweeper.get("params") or ()]
    own = [f"hydra.sweep.dir={quoted(str(folder.absolute()))}"]
    if shared.seed is None and "seed" not in {*given, *swept}:
        own.append(f"seed={secrets.randbelow(2**31)}")
    print(", with ".join([f"Running jobs in {folder}", *own[1:]]), flush=True)
    if "direction" in shared.hydra.sweeper and "hydra.sweeper.direction" not in given:
        own += _directions(shared.objective, shared.hydra.sweeper.direction)
    status = 0
    try:
        compose.hydra.multirun(
            compose.name, partial(_run_trial, keys=swept), [*compose.base, *overrides, *own], False
        )
    except KeyboardInterrupt:
        status = 130
    finally:  # The jobs are reported even if the sweeper raises, as it does when all have failed.
        records = [
            read_record(
                _job(int(file.parent.name), json.loads(file.read_text("utf-8"))["overrides"], swept),
                file.parent,
                "The job did not finish.",
            )
            for file in folder.glob(f"*/{JOB_FILE}")
        ]
        if records:
            status = max(
                status, report_sweep(sorted(records, key=lambda r: r.job.number), folder, shared.figures_by)
            )
    return status


def _directions(objective: Any, configured: Any) -> list[str]:
    """The override that makes Optuna maximize what is better when higher. By default it would minimize."""
    if getattr(configured, "name", configured) != "minimize":
        return []
    names = [objective] if isinstance(objective, str) else list(objective)
    ways = ",".join("maximize" if name in _HIGHER_IS_BETTER else "minimize" for name in names)
    return [f"hydra.sweeper.direction={ways if len(names) == 1 else f'[{ways}]'}"]


def _job(number: int, overrides: list[str], keys: list[str]) -> PlannedJob:
    values = {o.key_or_group: plain_value(o) for o in OverridesParser.create().parse_overrides(overrides)}
    swept = {key: values.get(key) for key in keys}
    return PlannedJob(number, overrides, swept, swept)


def _run_trial(config: DictConfig, keys: list[str]) -> Any:
    """Runs one job and returns its objective, or None if it failed."""
    hydra = HydraConfig.get()
    job, folder = (
        _job(hydra.job.num, list(hydra.overrides.task), keys),
        Path(hydra.sweep.dir, str(hydra.job.num)),
    )
    return run_and_record(job, folder, lambda: run_job(config, folder, job.swept)).get("objective")
