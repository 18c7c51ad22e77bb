"""Running a sweep's jobs through Hydra's launcher. One that fails does not stop the others."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from torchvbsl.cli.config import Composer
from torchvbsl.cli.errors import one_line, report
from torchvbsl.cli.job import run_job
from torchvbsl.cli.quoting import quoted
from torchvbsl.cli.sweep.figures import save_figures
from torchvbsl.cli.sweep.outcome import JOB_FILE, Outcome, read_outcome, record_outcome
from torchvbsl.cli.sweep.plan import Job, plan_jobs, predecessor
from torchvbsl.cli.sweep.table import TABLE_FILE, printed_table, save_table


def run_sweep(compose: Composer, shared: DictConfig, overrides: list[str], folder: Path) -> int:
    if not shared.hydra.sweeper._target_.endswith("BasicSweeper"):
        raise ValueError("Only Hydra's basic sweeper is supported. Leave hydra/sweeper out.")
    jobs = plan_jobs(compose, shared, overrides)
    if shared.resume is not True and ((folder / TABLE_FILE).exists() or any(folder.glob("*/checkpoint.pt"))):
        raise ValueError(
            f"{folder} already holds a sweep. Pass resume=true to go on, or choose another run_dir."
        )
    shared.hydra.sweep.dir = _literal(folder.absolute())
    folders, launches, refused = _prepare(compose, shared, jobs, folder)
    for path in folders.values():
        (path / JOB_FILE).unlink(missing_ok=True)

    print(f"Running {sum(map(len, launches))} jobs in {folder}", flush=True)
    if shared.full_size_cases:
        print(
            "At full size." if shared.full_size else "At a reduced size. Add full_size=true for the paper's."
        )
    status, unfinished = 0, "The job did not finish."
    try:
        _launch(compose, shared, launches, {str(folders[job.number].absolute()): job for job in jobs})
    except KeyboardInterrupt:
        status, unfinished = 130, "The sweep was interrupted."
    except Exception as error:  # a job's process was killed, or the cluster refused the jobs
        unfinished = f"The launcher stopped before this job ended: {one_line(error)[:300]}"
    outcomes = [
        Outcome(job, folders[job.number], error=refused[job.number])
        if job.number in refused
        else read_outcome(job, folders[job.number], unfinished)
        for job in jobs
    ]
    save_table(outcomes, folder / TABLE_FILE)
    print(f"\n{printed_table(outcomes)}\n", flush=True)
    figures = save_figures(outcomes, folder, shared.figures_by)
    print(f"Results: {folder} ({', '.join([TABLE_FILE, *figures])})", flush=True)
    failed = sum(outcome.error is not None for outcome in outcomes)
    if failed:
        print(f"Error: {failed} of {len(jobs)} jobs failed.", file=sys.stderr)
    return status or int(failed > 0)


def _prepare(
    compose: Composer, shared: DictConfig, jobs: list[Job], folder: Path
) -> tuple[dict[int, Path], list[list[list[str]]], dict[int, str]]:
    """Each job's folder, the overrides of those that can run, and the reasons of those that cannot.

    The overrides come in waves: a job is in the wave after that of the job it starts from.
    """
    folders = {job.number: folder / job.folder_name for job in jobs}
    launches: list[list[list[str]]] = [[] for _ in jobs]
    waves, errors = dict.fromkeys(folders, 0), {}
    # Jobs that share a terminal, or write to a log, would garble their progress bars.
    quiet = [] if shared.hydra.launcher._target_.endswith("BasicLauncher") else ["progress=false"]
    place = [f"{key}={quoted(str(folder.absolute()))}" for key in ("run_dir", "hydra.sweep.dir")]
    for job in jobs:
        overrides = [*quiet, *job.overrides, *place]
        try:
            config = compose([*shared.hydra.overrides.hydra, *overrides])
            if OmegaConf.to_container(config.hydra.sweep)["subdir"] != "${hydra.job.num}":  # type: ignore
                config.hydra.job.num = job.number
                folders[job.number] = folder / str(config.hydra.sweep.subdir)
            if config.after is not None:
                waves[job.number] = waves[predecessor(job, str(config.after), jobs).number] + 1
        except Exception as error:
            errors[job.number] = error
            continue
        subdir = f"hydra.sweep.subdir={quoted(str(folders[job.number].absolute()))}"
        launches[waves[job.number]].append([*overrides, subdir])
    if not any(launches):
        raise errors[0]
    if len(set(folders.values())) < len(jobs):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder. Leave it out.")
    for number, failure in errors.items():
        print(f"Job {number} cannot run. {report(failure)}", file=sys.stderr)
    return folders, launches, {number: one_line(failure) for number, failure in errors.items()}


def _launch(
    compose: Composer, shared: DictConfig, launches: list[list[list[str]]], jobs: dict[str, Job]
) -> None:
    callbacks = Callbacks(shared)
    context = HydraContext(config_loader=compose.hydra.config_loader, callbacks=callbacks)
    launcher = Plugins.instance().instantiate_launcher(context, partial(_run_in_sweep, jobs=jobs), shared)
    callbacks.on_multirun_start(config=shared, config_name=compose.name)
    launched = 0
    for wave in filter(None, launches):
        for returned in launcher.launch(wave, initial_job_idx=launched):
            _ = returned.return_value  # raises what a job could not even record, such as a full disk
        launched += len(wave)
    callbacks.on_multirun_end(config=shared, config_name=compose.name)


def _run_in_sweep(config: DictConfig, jobs: dict[str, Job]) -> None:
    place = HydraConfig.get().sweep.subdir
    job = jobs[place]
    swept = {key: value for key, value in job.swept.items() if value is not None}
    record_outcome(
        job,
        Path(place),
        lambda: run_job(config, Path(place), swept, _earlier_folder(job, config.after, jobs)),
    )


def _earlier_folder(job: Job, case: Any, jobs: dict[str, Job]) -> Path | None:
    if case is None:
        return None
    earlier = predecessor(job, str(case), list(jobs.values()))
    return next(Path(place) for place, other in jobs.items() if other is earlier)


def _literal(path: Path) -> str:
    return str(path).replace("${", "\\${")
