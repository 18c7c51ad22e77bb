"""Running a sweep's jobs through Hydra's launcher. A job that fails or is killed does not stop the others."""

import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from hydra._internal.callbacks import Callbacks  # A launcher needs this class, which is not public.
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from torchvbsl.cli.config import Composer
from torchvbsl.cli.errors import one_line, report
from torchvbsl.cli.job import run_job
from torchvbsl.cli.quoting import escaped, quoted
from torchvbsl.cli.sweep.plan import PlannedJob, plan_jobs, predecessor
from torchvbsl.cli.sweep.record import JOB_FILE, JobRecord, is_running, read_record, run_and_record
from torchvbsl.cli.sweep.results import refuse_used_folder, report_sweep
from torchvbsl.cli.sweep.resuming import SavedJobs
from torchvbsl.cli.values import as_saved, resolved, with_values

_REQUEUING = {"max_num_timeout": 100}


class Launch(NamedTuple):
    """What the launcher needs to run one job."""

    folder: Path
    overrides: list[str]


def run_sweep(compose: Composer, shared: DictConfig, overrides: list[str], folder: Path) -> int:
    """Runs the jobs that have not yet finished, reports on all jobs, and returns the exit status."""
    refuse_used_folder(shared, folder)
    jobs, saved = plan_jobs(compose, shared, overrides), SavedJobs(folder)
    changes: dict[str, Any] = {"sweep": {"dir": escaped(str(folder.absolute()))}}
    # On SLURM, a job that can resume is queued again when its time runs out.
    requeues = shared.resume is True and shared.hydra.launcher.get("max_num_timeout") == 0
    shared = with_values(shared, {"hydra": changes | ({"launcher": _REQUEUING} if requeues else {})})
    seed = next(iter(saved.seeds), secrets.randbelow(2**31))
    folders, waves, refused = _prepare(compose, shared, jobs, folder, saved, seed)
    launches = [launch for wave in waves for launch in wave]
    for launch in launches:
        (launch.folder / JOB_FILE).unlink(missing_ok=True)

    seeded = f", with seed={seed}" * any(f"seed={seed}" == launch.overrides[0] for launch in launches)
    print(f"Running {len(launches)} jobs in {folder}{seeded}", flush=True)
    if shared.full_size_cases:
        print(
            "At full size." if shared.full_size else "At a reduced size. Add full_size=true for the paper's."
        )
    status, unfinished = 0, "The job's process was killed."
    try:
        _launch(compose, shared, waves, {str(folders[job.number].absolute()): job for job in jobs})
    except KeyboardInterrupt:
        status, unfinished = 130, "The sweep was interrupted."
    except Exception as error:  # The cluster may have refused the jobs.
        unfinished = f"The launcher stopped before this job ended: {one_line(error)[:300]}"
    records = [
        JobRecord(job, folders[job.number], error=refused[job.number])
        if job.number in refused
        else read_record(job, folders[job.number], unfinished)
        for job in jobs
    ]
    return max(status, report_sweep(records, folder, shared.figures_by))


def _prepare(
    compose: Composer,
    shared: DictConfig,
    jobs: list[PlannedJob],
    folder: Path,
    saved: SavedJobs,
    seed: int | None,
) -> tuple[dict[int, Path], list[list[Launch]], dict[int, str]]:
    """Each job's folder, the launches of the jobs that must run, and the errors of the jobs that cannot.

    The launches come in waves that run in turn. A job that starts from another's posterior is in the wave
    after that job's.
    """
    folders = {job.number: folder / job.folder_name for job in jobs}
    launches: list[list[Launch]] = [[] for _ in jobs]
    waves, errors = dict.fromkeys(folders, 0), {}
    # Jobs that share a terminal, or write to a log, would garble their progress bars.
    quiet = [] if shared.hydra.launcher._target_.endswith("BasicLauncher") else ["progress=false"]
    place = [f"{key}={quoted(str(folder.absolute()))}" for key in ("run_dir", "hydra.sweep.dir")]
    for job in jobs:
        overrides = [*quiet, *job.overrides, *place]
        try:
            config = compose([*shared.hydra.overrides.hydra, *overrides])
            if config.seed is None and seed is not None:
                config = with_values(config, {"seed": seed})
                overrides = [f"seed={seed}", *(o for o in overrides if o != "seed=null")]
            if OmegaConf.to_container(config.hydra.sweep)["subdir"] != "${hydra.job.num}":  # type: ignore
                numbered = with_values(config, {"hydra": {"job": {"num": job.number}}})
                folders[job.number] = folder / str(numbered.hydra.sweep.subdir)
            if config.after is not None:
                waves[job.number] = waves[predecessor(job, str(config.after), jobs).number] + 1
            own, finished = folders[job.number], False
            if saved.folders:
                own, finished = saved.claim(as_saved(resolved(config)), job.swept, own)
        except Exception as error:
            errors[job.number] = error
            continue
        folders[job.number] = own
        if not finished:
            launches[waves[job.number]].append(
                Launch(own, [*overrides, f"hydra.sweep.subdir={quoted(str(own.absolute()))}"])
            )
    if len(errors) == len(jobs):
        raise errors[0]
    if len(set(folders.values())) < len(jobs):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder. Leave it out.")
    for number, failure in errors.items():
        print(f"Job {number} cannot run. {report(failure)}", file=sys.stderr)
    return folders, launches, {number: one_line(failure) for number, failure in errors.items()}


def _launch(
    compose: Composer, shared: DictConfig, waves: list[list[Launch]], jobs: dict[str, PlannedJob]
) -> None:
    callbacks = Callbacks(shared)
    context = HydraContext(config_loader=compose.loader, callbacks=callbacks)
    launcher = Plugins.instance().instantiate_launcher(context, partial(_run_in_sweep, jobs=jobs), shared)
    callbacks.on_multirun_start(config=shared, config_name=compose.name)
    with _waiting_for_every_job(shared):
        for wave in filter(None, waves):
            _launch_wave(launcher, wave, jobs[str(wave[0].folder.absolute())].number)
    callbacks.on_multirun_end(config=shared, config_name=compose.name)


def _launch_wave(launcher: Launcher, wave: list[Launch], first_number: int) -> None:
    """Runs a wave's jobs.

    One killed process breaks the whole pool, so the jobs that were running then are resumed one at a time.
    """
    while wave:
        try:
            for returned in launcher.launch([launch.overrides for launch in wave], first_number):
                # Reading the value raises any error that the job could not record, such as a full disk.
                _ = returned and returned.return_value
            return
        except Exception:
            running = [launch for launch in wave if is_running(launch.folder)]
            if not running:
                raise
            wave = [launch for launch in wave if not (launch.folder / JOB_FILE).exists()]
        for launch in running if len(running) > 1 else ():
            _launch_wave(
                launcher, [launch._replace(overrides=[*launch.overrides, "resume=true"])], first_number
            )


@contextmanager
def _waiting_for_every_job(shared: DictConfig) -> Iterator[None]:
    """A context in which submitit gives None for a job that died.

    Its launcher would raise at the first such job while others still run, and has no setting for that.
    """
    if "submitit" not in shared.hydra.launcher._target_:
        yield
        return
    from submitit import Job as Submitted
    from submitit.core.utils import UncompletedJobError

    def results(job: Any, plain: Any = Submitted.results) -> list[Any]:
        try:
            return plain(job)
        except UncompletedJobError:
            return [None]

    with patch.object(Submitted, "results", results):
        yield


def _run_in_sweep(config: DictConfig, jobs: dict[str, PlannedJob]) -> None:
    place = HydraConfig.get().sweep.subdir
    job = jobs[place]
    swept = {key: value for key, value in job.swept.items() if value is not None}
    run_and_record(
        job,
        Path(place),
        lambda: run_job(config, Path(place), swept, _earlier_folder(job, config.after, jobs)),
    )


def _earlier_folder(job: PlannedJob, case: Any, jobs: dict[str, PlannedJob]) -> Path | None:
    if case is None:
        return None
    earlier = predecessor(job, str(case), list(jobs.values()))
    return next(Path(place) for place, other in jobs.items() if other is earlier)
