"""Seeds, and the global generators that a user's simulator may draw from."""

import hashlib
import random
import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray


def derive_seed(seed: int, counter: int) -> int:
    """The `counter`-th of a stream of unrelated 63-bit seeds. `seed` may be any integer."""
    sequence = np.random.SeedSequence(abs(seed), spawn_key=(int(seed < 0), counter))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def row_seeds(seed: int, count: int) -> NDArray[np.uint64]:
    """A 64-bit seed for each of `count` rows."""
    return np.random.PCG64(seed).random_raw(count)


def seed_globals(seed: int, device: torch.device) -> None:
    """Seeds the generators of torch, NumPy and `random`, that of `device`, and CUDA's if it is in use."""
    # torch's and NumPy's global generators are the same algorithm, so one seed would give both one stream.
    # This runs for every chunk, and a SeedSequence would take several times as long as the rest.
    for_torch, for_numpy = struct.unpack("<2I", hashlib.blake2b(b"%d" % seed, digest_size=8).digest())
    torch.default_generator.manual_seed(for_torch)
    if (accelerator := _accelerator(device)) is not None:
        torch.get_device_module(accelerator).manual_seed_all(for_torch)
    np.random.seed(for_numpy)
    random.seed(seed)


def generator_name(theta: torch.Tensor) -> str:
    """The kind of device and the dtype of θ. A seed gives the same random numbers only if these agree."""
    model = f" {torch.cuda.get_device_name(theta.device)}" if theta.is_cuda else ""
    return f"{theta.device.type}{model} {theta.dtype}"


def peek_globals() -> tuple[float, float, float]:
    """One draw from each global generator, which tells whether two calls left it in the same state."""
    return float(torch.rand((), dtype=torch.float64, device="cpu")), np.random.random(), random.random()


@contextmanager
def globals_preserved(device: torch.device) -> Iterator[None]:
    """Restores the generators that `seed_globals` seeds."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    accelerator = _accelerator(device)
    devices = range(torch.get_device_module(accelerator).device_count()) if accelerator else []
    try:
        with torch.random.fork_rng(devices, device_type=accelerator or "cuda"):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        # CUDA started inside the context, so it has no state to restore, only the caller's seed.
        if accelerator is None and torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(torch.initial_seed())


def _accelerator(device: torch.device) -> str | None:
    """The type of accelerator to seed, if any. With θ on the CPU, a simulator may still use CUDA itself."""
    if device.type not in ("cpu", "meta"):
        return device.type
    return "cuda" if torch.cuda.is_initialized() else None
