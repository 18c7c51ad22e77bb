"""Workers behind a `concurrent.futures.Executor`: the user's own, loky's, or a Dask cluster's."""

from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from typing import Any

from torchvbsl.simulation.workers.local import pool_size
from torchvbsl.simulation.workers.processes import thread_limits
from torchvbsl.simulation.workers.remote import Backend, Lost
from torchvbsl.simulation.workers.task import run_task, run_task_on_one_thread

_CONNECTION_SECONDS = 10


class OnExecutor(Backend):
    """The workers of any executor. An executor that this class started is also stopped by it."""

    task = staticmethod(run_task_on_one_thread)

    def __init__(self, executor: Executor, size: int | None = None) -> None:
        self._executor: Any = executor
        self._size = size or pool_size(executor)
        self._tickets: dict[Future[bytes], int] = {}
        self._owned = False
        self.same_machine = isinstance(executor, ProcessPoolExecutor)

    def size(self) -> int:
        return self._size

    def submit(self, ticket: int, request: bytes) -> None:
        try:
            future = self._executor.submit(self.task, request)
        except BrokenExecutor as error:
            self._replace(error)
            future = self._executor.submit(self.task, request)
        self._tickets[future] = ticket

    def collect(self, timeout: float) -> list[tuple[int, bytes | Lost]]:
        wait(self._tickets, timeout, FIRST_COMPLETED)
        return [(self._tickets.pop(f), self._reply(f)) for f in list(self._tickets) if f.done()]

    def abandon(self) -> None:
        # A future that failed with a broken pool counts as done, so only running work restarts the pool.
        if self._owned and not all(future.done() for future in self._tickets):
            self._executor.shutdown(kill_workers=True)
            self._executor = _spawned_pool(self._size)
        else:
            for future in self._tickets:
                future.cancel()
        self._tickets.clear()

    def close(self) -> None:
        self.abandon()
        if self._owned:
            self._executor.shutdown(kill_workers=True)

    def _reply(self, future: "Future[bytes]") -> bytes | Lost:
        """A finished task's reply. `run_task` returns the job's errors, so a raised one is a loss."""
        if future.cancelled():
            return Lost("its task was cancelled")
        error = future.exception()
        if isinstance(error, ImportError):
            error.add_note("Every worker needs torchvbsl installed, in the same version.")
            raise error
        return future.result() if error is None else Lost(type(error).__name__)

    def _replace(self, error: BrokenExecutor) -> None:
        """Starts processes in place of a broken pool, unless its workers had a setup that ours would lack."""
        # No public attribute tells of an initializer. If the private one is missing, one is assumed.
        plain = type(self._executor) is ProcessPoolExecutor and not getattr(self._executor, "_initializer", 1)
        if not (self._owned or plain):
            raise RuntimeError(
                "A worker died and the executor takes no more work. Go on from the checkpoint with a new "
                "one, or pass a number of processes or a Dask Client, which replace dead workers."
            ) from error
        if self._owned:
            self._executor.shutdown(kill_workers=True)
        self._executor, self._owned = _spawned_pool(self._size), True


class SpawnedProcesses(OnExecutor):
    """Processes for systems that cannot fork safely. A death costs every chunk that was running."""

    task = staticmethod(run_task)

    def __init__(self, size: int) -> None:
        super().__init__(_spawned_pool(size), size)
        self._owned = self.same_machine = True


class OnDask(OnExecutor):
    """The workers of a Dask cluster, which may join and leave."""

    attempts = 2  # The scheduler makes several attempts of its own before it reports a death.

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client = client

    def size(self) -> int:
        """The number of the cluster's threads, but at least 4, since it may be waiting to scale up."""
        return max(4, sum(self._client.nthreads().values()))

    def abandon(self) -> None:
        self._tickets.clear()
        if self._client.status == "running":
            self._executor.shutdown(wait=False)  # This cancels its tasks, and leaves the client open.
            self._executor = self._client.get_executor(pure=False)


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(f"workers={address} needs Dask: pip install distributed.") from None
    try:
        return Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except OSError as error:
        raise ValueError(f"No Dask scheduler answers at workers={address}: {error}") from None


def _spawned_pool(size: int) -> Executor:
    """A pool that starts on first use and, unlike the standard one, does not run the main script again."""
    import loky

    return loky.ProcessPoolExecutor(size, env=thread_limits(size))
