"""Dealing chunks to workers that may be slow, may lack the job, and may die."""

import sys
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import NamedTuple

from torchvbsl.simulation.job import Chunk, Job, Outcome, describe
from torchvbsl.simulation.workers.local import POLL_SECONDS, Workers
from torchvbsl.simulation.workers.serialization import Failure, Missing, SerializedJob, load_reply


class Lost(NamedTuple):
    """The death of a worker, in place of its reply."""

    cause: str
    by_alarm: bool = False
    """Whether the worker was ended by the alarm that a chunk's timeout sets."""


class Backend(ABC):
    """Carries requests to `task.run_task` on some worker, and brings back the replies.

    A *ticket* is the index of a request's chunk in its batch.
    """

    attempts = 5
    """How many deaths of its worker a chunk is allowed."""
    queued = 2
    """The number of requests under way for each worker. A second one hides the transport's delay."""
    same_machine = False

    @abstractmethod
    def size(self) -> int:
        """How many workers there are now."""

    @abstractmethod
    def submit(self, ticket: int, request: bytes) -> None: ...

    @abstractmethod
    def collect(self, timeout: float) -> list[tuple[int, bytes | Lost]]:
        """The finished tickets with their replies, after waiting up to `timeout` seconds for the first."""

    @abstractmethod
    def abandon(self) -> None:
        """Forgets every ticket, and stops its work if that is possible."""

    def close(self) -> None:
        self.abandon()


class WorkerDied(RuntimeError):
    """The same simulations killed their worker on every attempt."""


class RemoteWorkers(Workers):
    """Runs chunks on a backend, and runs them again when their worker dies or lacks the job."""

    remote = True

    def __init__(self, backend: Backend, job: Job) -> None:
        super().__init__()
        self.same_machine = backend.same_machine
        self._backend, self._serialized = backend, SerializedJob(job)
        self.count = backend.size()

    def completed(
        self, job: Job, chunks: Sequence[Chunk], check: Callable[[], None] = lambda: None
    ) -> Generator[tuple[int, Outcome], None, None]:
        if job is not self._serialized.job:
            self._serialized = SerializedJob(job, self._serialized.modules)
        self.count = self._backend.size()
        self.clock.reset()
        with closing(self._answers(chunks, check, self._backend.attempts)) as answers:
            for ticket, answer in answers:
                if isinstance(answer, Lost):
                    answers.close()
                    raise self._blame(chunks[ticket], answer, check)
                yield ticket, answer

    def _answers(
        self, chunks: Sequence[Chunk], check: Callable[[], None], attempts: int
    ) -> Generator[tuple[int, Outcome | Lost], None, None]:
        """Yields each chunk's index and outcome as it arrives, or its loss on the last attempt."""
        waiting, isolated = deque(range(len(chunks))), deque[int]()
        deaths, with_job = Counter[int](), set[int]()
        running: dict[int, SerializedJob] = {}
        try:
            while waiting or isolated or running:
                check()
                # One death can take other chunks with it, so a chunk that was lost repeatedly runs alone.
                queue, room = (isolated, 1) if isolated else (waiting, self._backend.queued * self.count)
                while queue and len(running) < room and (queue is waiting or not running):
                    ticket = isolated[0] if queue is isolated else waiting.popleft()
                    running[ticket] = self._serialized
                    self.clock.start(ticket, chunks[ticket])
                    self._backend.submit(ticket, self._serialized.request(chunks[ticket], ticket in with_job))
                replies = self._backend.collect(POLL_SECONDS)
                answers = [
                    (t, reply if isinstance(reply, Lost) else load_reply(reply)) for t, reply in replies
                ]
                # An error comes last, so that the results beside it are kept.
                for ticket, answer in sorted(answers, key=lambda pair: isinstance(pair[1], Failure)):
                    sent = running.pop(ticket)
                    self.clock.stop(ticket)
                    if isinstance(answer, Lost) and answer.by_alarm and chunks[ticket].timeout is not None:
                        answer = Outcome(None, timed_out=True)
                    if isinstance(answer, Failure):
                        answer.reraise()
                    if ticket in isolated:
                        isolated.remove(ticket)
                    deaths[ticket] += isinstance(answer, Lost)
                    if isinstance(answer, Missing):
                        with_job.add(ticket)
                        self._include(answer.module, sent)
                    elif isinstance(answer, Outcome) or deaths[ticket] >= attempts:
                        yield ticket, answer
                        continue
                    alone = deaths[ticket] >= max(1, min(2, attempts - 1))
                    (isolated if alone else waiting).appendleft(ticket)
        finally:
            if running:
                self._backend.abandon()

    def _include(self, module: str | None, sent: SerializedJob) -> None:
        """Adds to the job the code of a plain Python module that a worker cannot import."""
        if module is None:
            return
        found = sys.modules.get(module)
        if module in sent.modules or not str(getattr(found, "__file__", "")).endswith(".py"):
            raise ModuleNotFoundError(
                f"A worker cannot import {module!r}, which the simulator needs. Install it there.",
                name=module,
            )
        if module not in self._serialized.modules:
            self._serialized = SerializedJob(self._serialized.job, (*self._serialized.modules, module))

    def _blame(self, chunk: Chunk, loss: Lost, check: Callable[[], None]) -> WorkerDied:
        """The error for a chunk that always kills its worker, naming the smallest half that does so too."""

        def kills(half: Chunk) -> bool:
            return any(isinstance(answer, Lost) for _, answer in list(self._answers([half], check, 1)))

        while len(chunk.theta) > 1 and (fatal := next(filter(kills, chunk.halves()), None)) is not None:
            chunk = fatal
        return WorkerDied(
            f"The simulator killed its worker ({loss.cause}) on each of {self._backend.attempts} attempts, "
            f"{describe(chunk.theta)}. Make it return NaN where it cannot run, or give it more memory."
        )
