"""Workers behind a `concurrent.futures.Executor`: the user's own, joblib's, or a Dask cluster's."""

from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from typing import Any

from torchvbsl.simulation.workers.parcel import perform, perform_on_one_thread
from torchvbsl.simulation.workers.processes import thread_limits
from torchvbsl.simulation.workers.remote import Backend, Lost

_ASSUMED_SIZE = 128
_CONNECTION_SECONDS = 10


class OnExecutor(Backend):
    task = staticmethod(perform_on_one_thread)

    def __init__(self, executor: Executor) -> None:
        self._executor: Any = executor
        self._size = getattr(executor, "_max_workers", None) or _ASSUMED_SIZE
        self._tickets: dict[Future[bytes], int] = {}
        self._owned = False
        self.same_machine = isinstance(executor, ProcessPoolExecutor)

    def size(self) -> int:
        return self._size

    def submit(self, ticket: int, message: bytes) -> None:
        try:
            future = self._executor.submit(self.task, message)
        except BrokenExecutor as error:
            self._replace(error)
            future = self._executor.submit(self.task, message)
        self._tickets[future] = ticket

    def collect(self, timeout: float) -> list[tuple[int, bytes | Lost]]:
        wait(self._tickets, timeout, FIRST_COMPLETED)
        return [(self._tickets.pop(f), self._reply(f)) for f in list(self._tickets) if f.done()]

    def abandon(self) -> None:
        # One that a broken pool failed counts as done, so only work that is really under way is left.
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
        """`perform` returns the simulator's errors, so one that is raised is the executor's own."""
        if future.cancelled():
            return Lost("its task was cancelled")
        error = future.exception()
        if isinstance(error, ImportError):
            error.add_note("Every worker needs torchvbsl installed, in the same version.")
            raise error
        return future.result() if error is None else Lost(type(error).__name__)

    def _replace(self, error: BrokenExecutor) -> None:
        """One death breaks a process pool for good. Plain processes can stand in for it."""
        plain = type(self._executor) is ProcessPoolExecutor and not self._executor._initializer
        if not (self._owned or plain):
            raise RuntimeError(
                "A worker died and the executor takes no more work. Go on from the checkpoint with a new "
                "one, or pass a number of processes or a Dask Client, which replace dead workers."
            ) from error
        if self._owned:
            self._executor.shutdown(kill_workers=True)
        self._executor, self._owned = _spawned_pool(self._size), True


class SpawnedProcesses(OnExecutor):
    """For systems that cannot fork safely. A death costs every chunk that was running."""

    task = staticmethod(perform)

    def __init__(self, size: int) -> None:
        super().__init__(_spawned_pool(size))
        self._owned = self.same_machine = True


class OnDask(OnExecutor):
    attempts = 2  # the scheduler makes several of its own before it reports a death

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client = client

    def size(self) -> int:
        """A cluster may still be waiting for its machines, so some work is always on offer."""
        return max(4, sum(self._client.nthreads().values()))

    def abandon(self) -> None:
        self._tickets.clear()
        if self._client.status == "running":
            self._executor.shutdown(wait=False)  # cancels its tasks, and leaves the client open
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
    """Starts its processes on first use. Unlike the standard pool, it does not run the main script again."""
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(size, env=thread_limits(size))
