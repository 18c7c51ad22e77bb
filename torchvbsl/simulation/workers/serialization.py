"""Jobs, chunks and replies as bytes, which any executor can carry and which load without a GPU."""

# Sending the job by plain cloudpickle with each chunk is far slower. It also copies NumPy's global generator,
# so that all chunks draw the same noise. `python benchmarks/transport.py packing` compares the two.

import dataclasses
import io
import pickle
import random
import sys
import traceback
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvbsl.simulation.job import Chunk, Job, Outcome

_ALWAYS_SENT = 2**14
"""The size in bytes up to which a job goes with every chunk. A larger one is sent only on request."""


class SerializedJob:
    """A job and the default dtype, pickled once. `modules` go along as code, for workers that lack them."""

    def __init__(self, job: Job, modules: Sequence[str] = ()) -> None:
        self.job, self.modules = job, tuple(modules)
        self._key = uuid.uuid4().hex
        if job.gaps is not None:
            job = dataclasses.replace(job, gaps=job.gaps.cpu())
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

    def request(self, chunk: Chunk, with_job: bool) -> bytes:
        """The request for one chunk: the job's key, the job itself if small or asked for, and the chunk."""
        content = self._content if with_job or len(self._content) <= _ALWAYS_SENT else None
        if self.job.seeded:  # A seeded simulator takes NumPy rows, so no worker need start its GPU.
            chunk = chunk._replace(theta=chunk.theta.cpu())
        return pickle.dumps((self._key, content, _pack_fields(chunk)))


def load_request(request: bytes) -> tuple[str, bytes | None, Chunk]:
    key, content, chunk = pickle.loads(request)
    return key, content, _unpack_fields(chunk)


class Missing(NamedTuple):
    """The reply of a worker that needs the job, or a module that the job refers to."""

    module: str | None = None


class WorkerTraceback(Exception):
    """The cause of an error that was raised on a worker. Its text is the traceback there."""


class Failure(NamedTuple):
    """The reply of a worker on which the job raised."""

    error: bytes
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = "".join(traceback.format_exception(error))
        # Pickle calls a class with `args`, which garbles an error whose constructor takes something else.
        for candidate in (error, _WithoutConstructor(error)):
            with suppress(Exception):
                content = cloudpickle.dumps(candidate)
                if str(pickle.loads(content)) == str(error):
                    return cls(content, text)
        return cls(b"", text)

    def reraise(self) -> NoReturn:
        try:
            error = pickle.loads(self.error)
        except Exception:
            error = RuntimeError(f"The simulator raised an error that cannot be copied:\n{self.traceback}")
        raise error from WorkerTraceback(f"\n{self.traceback}")


Reply = Outcome | Missing | Failure


def dump_reply(reply: Reply) -> bytes:
    return pickle.dumps(_pack_fields(reply))


def load_reply(reply: bytes) -> Reply:
    return _unpack_fields(pickle.loads(reply))


class _PackedTensor(NamedTuple):
    """A tensor's values on the host, without the rest of the batch that it views, and its device."""

    values: NDArray[Any] | Tensor
    device: str


def _pack_fields(record: Any) -> Any:
    """The named tuple with each of its tensors packed."""
    return record._make(_pack(field) if isinstance(field, Tensor) else field for field in record)


def _pack(tensor: Tensor) -> _PackedTensor:
    values = tensor.cpu()
    return _PackedTensor(values if values.dtype == torch.bfloat16 else values.numpy(), str(tensor.device))


def _unpack_fields(record: Any) -> Any:
    return record._make(_unpack(field) if isinstance(field, _PackedTensor) else field for field in record)


def _unpack(packed: _PackedTensor) -> Tensor:
    """The tensor on the sender's device, or else on this process's own of that type, or else on the CPU."""
    tensor = torch.as_tensor(packed.values, device="cpu")
    for device in (packed.device, packed.device.partition(":")[0]):
        # `is_available` is true also in a forked process and on a full GPU, where this fails.
        with suppress(AssertionError, RuntimeError):
            return tensor.to(device)
    return tensor


class _JobPickler(cloudpickle.Pickler):
    """Pickles the global generators by reference: a copy of ours would ignore each chunk's seed.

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


class _WithoutConstructor(NamedTuple):
    """A wrapper that unpickles as the error, without a call of the error's `__init__`."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_error, (type(self.error), self.error.args), vars(self.error)


def _bare_error(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    return error
