"""Running chunks in this process."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait

from torchvbsl.simulation.job import Chunk, Job, Outcome
from torchvbsl.simulation.workers.clock import Clock

POLL_SECONDS = 0.1
_ASSUMED_SIZE = 128


def pool_size(executor: Executor) -> int:
    """The executor's number of workers, or a generous guess, since `Executor` has no public way to ask."""
    return getattr(executor, "_max_workers", None) or _ASSUMED_SIZE


class Workers:
    """Runs chunks one after another."""

    count = 1
    """How many chunks run at once."""

    remote = False
    """Whether chunks run outside this process, on a copy of the simulator."""
    same_machine = True

    def __init__(self) -> None:
        self.clock = Clock()

    def completed(
        self, job: Job, chunks: Sequence[Chunk], check: Callable[[], None] = lambda: None
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yields each chunk's index and outcome, as it finishes. Closing the generator abandons the rest.

        `check` is called between chunks and while waiting, and may raise to give up.
        """
        self.clock.reset()
        for ticket, chunk in enumerate(chunks):
            check()
            yield ticket, self._timed(job, ticket, chunk)

    def _timed(self, job: Job, ticket: int, chunk: Chunk) -> Outcome:
        self.clock.start(ticket, chunk)
        outcome = job(chunk)
        self.clock.stop(ticket)
        return outcome


class Threads(Workers):
    """Runs chunks on the user's thread pool. Nothing is copied, so the simulator need not be picklable."""

    def __init__(self, pool: ThreadPoolExecutor, job: Job) -> None:
        if not job.seeded:
            raise ValueError(
                "Threads share the global random generators, so a thread pool needs a simulator that "
                "draws from its own: wrap f(theta, rng) in torchvbsl.per_draw, or use processes, workers=4."
            )
        super().__init__()
        self._pool = pool
        self.count = pool_size(pool)

    def completed(
        self, job: Job, chunks: Sequence[Chunk], check: Callable[[], None] = lambda: None
    ) -> Generator[tuple[int, Outcome], None, None]:
        self.clock.reset()
        tickets: dict[Future[Outcome], int] = {}
        try:
            for ticket, chunk in enumerate(chunks):
                tickets[self._pool.submit(self._timed, job, ticket, chunk)] = ticket
            while tickets:
                check()
                done = wait(tickets, POLL_SECONDS, FIRST_EXCEPTION).done
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    yield tickets.pop(future), future.result()
        finally:
            for future in tickets:
                future.cancel()
