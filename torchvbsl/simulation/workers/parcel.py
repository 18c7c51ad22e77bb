"""What travels to a worker and back. Messages are bytes, so that any executor can carry them."""

import io
import pickle
import random
import signal
import sys
import threading
import traceback
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch

from torchvbsl.simulation.job import Chunk, Job, Outcome

_ALWAYS_SENT = 2**14
"""Bytes. A larger job is sent only to a worker that asks for it."""
_JOBS_KEPT = 4

_jobs: dict[str, tuple[Job, torch.dtype]] = {}
_loading = threading.Lock()
_global_generators = threading.Lock()


class WorkerTraceback(Exception):
    """The cause of an error that was raised on a worker. Its text is the traceback there."""


class Unloaded(NamedTuple):
    """The worker needs the job, or a module that the job refers to."""

    module: str | None = None


class Failure(NamedTuple):
    error: bytes
    traceback: str

    def rebuilt(self) -> BaseException:
        try:
            error = pickle.loads(self.error)
        except Exception:
            error = RuntimeError(f"The simulator raised an error that cannot be copied:\n{self.traceback}")
        error.__cause__ = WorkerTraceback(f"\n{self.traceback}")
        return error


class Parcel:
    """A job, pickled once. The `modules` named go along as code, for workers that cannot import them."""

    def __init__(self, job: Job, modules: Sequence[str] = ()) -> None:
        self.job, self.modules = job, tuple(modules)
        self._key = uuid.uuid4().hex
        added = [sys.modules[m] for m in modules if m not in cloudpickle.list_registry_pickle_by_value()]
        buffer = io.BytesIO()
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            _JobPickler(buffer).dump((job, torch.get_default_dtype()))
        except Exception as error:
            raise TypeError(
                f"The simulator or the summary cannot be sent to workers: {error}. Open files, locks and "
                "connections inside the function, or use per_draw with a ThreadPoolExecutor."
            ) from error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
        self._content = buffer.getvalue()

    def message(self, chunk: Chunk, with_job: bool) -> bytes:
        content = self._content if with_job or len(self._content) <= _ALWAYS_SENT else None
        return pickle.dumps((self._key, content, _packed(chunk.theta), chunk[1:]))


def read_reply(reply: bytes) -> Outcome | Unloaded | Failure:
    answer = pickle.loads(reply)
    return (
        answer._replace(values=_unpacked(answer.values), data=_unpacked(answer.data))
        if isinstance(answer, Outcome)
        else answer
    )


def perform(message: bytes) -> bytes:
    """The worker's side: one chunk in, one reply out."""
    key, content, theta, rest = pickle.loads(message)
    try:
        loaded = _load(key, content)
        if isinstance(loaded, Unloaded):
            return pickle.dumps(loaded)
        job, dtype = loaded
        # A Dask worker runs several tasks in threads, which share the generators that a chunk seeds.
        with nullcontext() if job.seeded else _global_generators:
            torch.set_default_dtype(dtype)
            chunk = Chunk(_unpacked(theta), *rest)
            with _ended_after(chunk.timeout):
                outcome = job(chunk)
        return pickle.dumps(outcome._replace(values=_packed(outcome.values), data=_packed(outcome.data)))
    except BaseException as error:
        return pickle.dumps(Failure(_pickled_error(error), "".join(traceback.format_exception(error))))


@contextmanager
def _ended_after(seconds: float | None) -> Iterator[None]:
    """The alarm's default action ends this process, even inside compiled code."""
    if seconds is None:
        yield
        return
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def perform_on_one_thread(message: bytes) -> bytes:
    """For a pool of unknown size. In a forked worker, torch's threads would also hang."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return perform(message)
    finally:
        torch.set_num_threads(threads)


def _load(key: str, content: bytes | None) -> tuple[Job, torch.dtype] | Unloaded:
    with _loading:
        if key not in _jobs:
            if content is None:
                return Unloaded()
            try:
                _jobs[key] = pickle.loads(content)
            except ModuleNotFoundError as error:
                return Unloaded(error.name or str(error))
            if len(_jobs) > _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
        return _jobs[key]


class _JobPickler(cloudpickle.Pickler):
    """Refers to the worker's own global generators: a copy of ours would ignore each chunk's seed.

    A SciPy distribution holds one, and so does a function imported by `from numpy.random import normal`.
    """

    def reducer_override(self, value: Any) -> Any:
        for index, generator in enumerate(_generators()):
            if value is generator:
                return _global_generator, (index,)
        return super().reducer_override(value)


def _generators() -> tuple[Any, ...]:
    return torch.default_generator, np.random.random.__self__, random.random.__self__  # type: ignore[attr-defined]


def _global_generator(index: int) -> Any:
    return _generators()[index]


def _pickled_error(error: BaseException) -> bytes:
    """Pickle calls a class with `args`, which garbles an error whose constructor takes something else."""
    for candidate in (error, _WithoutConstructor(error)):
        with suppress(Exception):
            content = cloudpickle.dumps(candidate)
            if str(pickle.loads(content)) == str(error):
                return content
    return b""


class _WithoutConstructor(NamedTuple):
    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_error, (type(self.error), self.error.args), vars(self.error)


def _bare_error(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    return error


def _packed(tensor: torch.Tensor | None) -> Any:
    """An array pickles ten times as fast as a tensor, and without the rest of the batch that it views."""
    if tensor is None or tensor.dtype == torch.bfloat16:
        return tensor
    return tensor.cpu().numpy(), str(tensor.device)


def _unpacked(packed: Any) -> Any:
    return torch.from_numpy(packed[0]).to(packed[1]) if isinstance(packed, tuple) else packed
