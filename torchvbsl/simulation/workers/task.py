"""What a worker runs: one request in, one reply out."""

import pickle
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

from torchvbsl.simulation.job import Job, Outcome
from torchvbsl.simulation.workers.serialization import Failure, Missing, dump_reply, load_request

_JOBS_KEPT = 4

_jobs: dict[str, tuple[Job, torch.dtype]] = {}
_loading = threading.Lock()
_global_generators = threading.Lock()


def run_task(request: bytes) -> bytes:
    """The reply to a `SerializedJob.request`. An error of the job is a reply too."""
    try:
        return dump_reply(_run(request))
    except BaseException as error:
        return dump_reply(Failure.of(error))


def run_task_on_one_thread(request: bytes) -> bytes:
    """Runs a task with one torch thread, since the pool's size is unknown and threads hang after a fork."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return run_task(request)
    finally:
        torch.set_num_threads(threads)


def _run(request: bytes) -> Outcome | Missing:
    key, content, chunk = load_request(request)
    loaded = _load_job(key, content)
    if isinstance(loaded, Missing):
        return loaded
    job, dtype = loaded
    # A Dask worker runs several tasks in threads, which share the generators that a chunk seeds.
    with nullcontext() if job.seeded else _global_generators, _ended_after(chunk.timeout):
        torch.set_default_dtype(dtype)
        return job(chunk)


def _load_job(key: str, content: bytes | None) -> tuple[Job, torch.dtype] | Missing:
    """The job and its default dtype, from this worker's cache or from `content`, or else what is missing."""
    with _loading:
        if key not in _jobs:
            if content is None:
                return Missing()
            try:
                _jobs[key] = pickle.loads(content)
            except ModuleNotFoundError as error:
                return Missing(error.name or str(error))
            except Exception as error:
                error.add_note(
                    "A worker raised this as it loaded the simulator and the summary. If they hold tensors "
                    "on a GPU, every worker needs that GPU: keep them on the CPU, and move them to "
                    "theta.device inside the function."
                )
                raise
            if len(_jobs) > _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
        return _jobs[key]


@contextmanager
def _ended_after(seconds: float | None) -> Iterator[None]:
    """Ends this process if the block takes longer. An alarm does so even inside compiled code."""
    if seconds is None:
        yield
        return
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
