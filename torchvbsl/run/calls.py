"""Simulating within a run: its budget, its seeds, its Ctrl-C, and keeping each call that finishes."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing

import torch
from torch import Tensor

from torchvbsl.devices import to_device
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import Run
from torchvbsl.run.worker_check import check_workers
from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Chunk, Job, Outcome, describe
from torchvbsl.simulation.seeds import derive_seed
from torchvbsl.simulation.workers import Workers

_SECONDS_AT_RISK = 0.5
_NUMBERS_AT_RISK = 2**23
_SECONDS_BEFORE_A_NOTICE = 30.0

Finished = list[tuple[Chunk, Outcome]]


class Calls:
    """Runs one job's chunks on the workers, and charges them to the run's budget.

    Args:
        keep: Gets every call that finishes, in time to save it from a kill.
        salt: Changes every seed, so that a fit repeats none of the noise in the stored rows that it reuses.
        probing: The calls return raw data sets of an unknown shape, which are neither kept nor compared.
        pieces: Without a `chunk_size`, each batch is cut into at least this many calls.
    """

    def __init__(
        self,
        job: Job,
        run: Run,
        workers: Workers,
        chunk_size: int | None,
        timeout: float | None = None,
        keep: Callable[[Finished], None] | None = None,
        salt: int = 0,
        probing: bool = False,
        pieces: int | None = None,
    ) -> None:
        self._pieces = pieces
        self.job, self._run, self._workers, self._timeout = job, run, workers, timeout
        # A timeout is meant for one call of the user's function, which for a seeded simulator is one row.
        self._chunk_size = 1 if timeout is not None and job.seeded else chunk_size
        self._keep, self._salt, self._probing = None if probing else keep, salt, probing
        self.before_the_end: Finished = []
        """The calls that had finished when time last ran out within a batch."""
        self._unsaved: Finished = []
        self._saved_at, self._numbers = time.monotonic(), 0
        self._workers_checked = not workers.remote

    @property
    def parallel(self) -> bool:
        return self._workers.count > 1

    def cut(self, theta: Tensor) -> list[Chunk]:
        """Splits θ into chunks, whose seeds come from the run's next seed."""
        seed = derive_seed(self._run.next_seed(), self._salt) if self._salt else self._run.next_seed()
        return split(theta, seed, self.job, self._chunk_size, self._workers.count, self._pieces)

    def run(self, chunks: Sequence[Chunk], counted: bool = True, kept: bool = True) -> list[Outcome]:
        """Runs the chunks, and returns their outcomes in order.

        Only `counted` calls are charged to the budget. Only `kept` calls use the journal and go to `keep`.
        """
        budget, journal = self._run.budget, self._run.checkpoint.journal
        sizes = [len(chunk.seeds) if counted else 0 for chunk in chunks]
        budget.require(sum(sizes))
        outcomes: dict[int, Outcome] = {}
        for index, chunk in enumerate(chunks):
            if journal and kept and (found := journal.find(chunk)) is not None:
                outcomes[index] = found
                self._count(chunk, found, sizes[index])
        waiting = [index for index in range(len(chunks)) if index not in outcomes]
        timed = [chunks[index]._replace(timeout=self._timeout) for index in waiting]
        results = _Results(timed, self.job)
        if not (journal and journal.pending):
            self._saved_at = time.monotonic()
        try:
            with (
                closing(self._workers.completed(self.job, timed, self._poll)) as completed,
                budget.interruption.allowed(),
            ):
                for place, outcome in completed:
                    index, outcome = waiting[place], results.put(place, outcome)
                    outcomes[index] = outcome._replace(data=None) if kept else outcome
                    self._count(chunks[index], outcome, sizes[index])
                    if kept:
                        self._hold(chunks[index], outcome)
        except (BudgetExhausted, KeyboardInterrupt):
            self._run.note_overdue(self._workers.clock.overdue())
            self.before_the_end = [(chunks[index], outcomes[index]) for index in sorted(outcomes)]
            raise
        finally:
            self._hand_over()
        if not (self._workers_checked or self._probing):
            made = [(chunks[index], outcomes[index]) for index in waiting]
            self._workers_checked = check_workers(self.job, made, self._workers, self._run)
        return [outcomes[index] for index in range(len(chunks))]

    def run_twice(self, theta: Tensor, watched: bool) -> tuple[list[Chunk], list[Outcome]]:
        """Runs each chunk of θ and then its *twin*, which has the same rows and other seeds."""
        self._run.budget.require(2 * len(theta))
        twins = [chunk for pair in zip(self.cut(theta), self.cut(theta), strict=True) for chunk in pair]
        chunks = [c._replace(peeked=True, watched=watched and i < 2) for i, c in enumerate(twins)]
        return chunks, self.run(chunks)

    def _count(self, chunk: Chunk, outcome: Outcome, size: int) -> None:
        self._run.spend(size)
        if outcome.timed_out:
            self._run.note_timeout(len(chunk.seeds), describe(chunk.theta))

    def _hold(self, chunk: Chunk, outcome: Outcome) -> None:
        """Queues a finished call for the store and the journal."""
        if self._keep:
            self._unsaved.append((chunk, outcome))
            self._numbers += 0 if outcome.data is None else outcome.data.numel()
        if self._run.checkpoint.journal and not self._probing:
            self._run.checkpoint.journal.pending.append(
                (chunk, Outcome(outcome.values, timed_out=outcome.timed_out))
            )
        self._save_if_due()

    def _poll(self) -> None:
        self._save_if_due()
        self._run.budget.require()
        if self._workers.remote and (sentence := self._workers.clock.overdue(_SECONDS_BEFORE_A_NOTICE)):
            self._run.show(sentence)

    def _save_if_due(self) -> None:
        if time.monotonic() - self._saved_at > _SECONDS_AT_RISK or self._numbers > _NUMBERS_AT_RISK:
            journal = self._run.checkpoint.journal
            if self._unsaved or (journal and journal.pending):
                self._hand_over()
                self._run.checkpoint.flush()
                self._saved_at = time.monotonic()

    def _hand_over(self) -> None:
        finished, self._unsaved, self._numbers = self._unsaved, [], 0
        if self._keep and finished:
            self._keep(finished)


class _Results:
    """One block of memory for the summaries of a batch's calls.

    Small tensors that outlive a call fragment the memory that its data sets leave free, so that the next call
    cannot reuse it. With large data sets, that multiplies the memory that a batch needs.
    """

    def __init__(self, chunks: Sequence[Chunk], job: Job) -> None:
        self._sizes = [len(chunk.seeds) for chunk in chunks]
        self._wanted = len(chunks) > 1 and job.row_shape is not None
        self._places: Sequence[Tensor] = ()

    def put(self, index: int, outcome: Outcome) -> Outcome:
        values = outcome.values
        if values is None or not self._wanted:
            return outcome
        self._places = self._places or values.new_empty(sum(self._sizes), values.shape[1]).split(self._sizes)
        place = self._places[index]
        return outcome._replace(values=place.copy_(values)) if place.shape == values.shape else outcome


def joined(chunks: Sequence[Chunk], values: Sequence[Tensor | None], observed: Tensor) -> Tensor:
    """The chunks' summaries as one `[B, d]` tensor, on the device of `observed`."""
    dim = len(observed)
    pieces = [observed.new_zeros(0, dim)] if not chunks else []
    for chunk, piece in zip(chunks, values, strict=True):
        if piece is not None and piece.shape[1] != dim:
            raise ValueError(
                f"The summary gave {piece.shape[1]} numbers for a simulated data set "
                f"and {dim} for the observed one."
            )
        shape = (len(chunk.seeds), dim)
        piece = observed.new_full(shape, math.nan) if piece is None else piece
        pieces.append(to_device(piece, observed.device))
    return torch.cat(pieces)
