"""Where chunks run: in this process, or on processes, an executor or a Dask cluster."""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from numbers import Integral
from typing import Any

from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers.local import Threads, Workers

__all__ = ["Workers", "open_workers"]

CAN_FORK = sys.platform == "linux"
"""Whether workers are forked. Off Linux, a fork is missing, or unsafe once system libraries are loaded."""


@contextmanager
def open_workers(workers: Any, job: Job, timeout: float | None = None) -> Iterator[Workers]:
    """Opens the `workers` of `fit`. On exit it stops any that it started, and leaves the user's own open."""
    if timeout is not None and not (_is_count(workers) and CAN_FORK):
        raise ValueError(
            "timeout ends the process of a call that overruns, so it needs a number of workers, on Linux. "
            "Elsewhere, set a limit inside the simulator, and return NaN when it passes."
        )
    if isinstance(workers, ThreadPoolExecutor):
        yield Threads(workers, job)
    elif _is_count(workers) and workers == 1 and timeout is None:
        yield Workers()
    else:
        from torchvbsl.simulation.workers.remote import RemoteWorkers

        with ExitStack() as stack:
            backend = stack.enter_context(closing(_backend(workers, stack)))
            yield RemoteWorkers(backend, job)


def _backend(workers: Any, stack: ExitStack) -> Any:
    from torchvbsl.simulation.workers import executors, processes

    if _is_count(workers):
        if workers < 1:
            raise ValueError(f"workers must be at least 1, not {workers}.")
        if CAN_FORK:
            return processes.ForkedProcesses(int(workers))
        return executors.SpawnedProcesses(int(workers))
    if isinstance(workers, Executor):
        return executors.OnExecutor(workers)
    if isinstance(workers, str) and "://" in workers:
        return executors.OnDask(stack.enter_context(closing(executors.connect(workers))))
    if "distributed" in sys.modules and isinstance(workers, sys.modules["distributed"].Client):
        return executors.OnDask(workers)
    raise TypeError(
        "workers must be a number of processes, a concurrent.futures.Executor, a Dask Client or "
        f"a scheduler's address such as 'tcp://host:8786', not {workers!r}."
    )


def _is_count(workers: Any) -> bool:
    return isinstance(workers, Integral) and not isinstance(workers, bool)
