"""Compiles kernels (simulators fused with their summaries), and runs them on threads beside torch."""

import os
import threading
import warnings
import zlib
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray

from torchvbsl.simulation.seeded import SeededSimulator

Floats = NDArray[np.float64]
Seeds = NDArray[np.uint64]
Integers = NDArray[np.integer[Any]]

# Full fastmath would drop the tests for NaN, and let sums depend on how a loop was compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_BLOCKS_PER_THREAD = 8

# numba's fallback threading layer aborts the process when two threads launch at once.
_launch_lock = threading.Lock()
_forked = False


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a scalar function into its callers, whose loops can then use SIMD."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compiles a part of a kernel."""
    return numba.njit(**_OPTIONS)(function)


def serial(function: Callable[..., Any]) -> Any:
    """Compiles and caches `function(theta, seeds, out, *constants)`, which fills `out` on one thread."""
    return _cached(function, nogil=True)


def threaded(function: Callable[..., Any]) -> Any:
    """Compiles and caches `function(blocks, theta, seeds, out, *constants)`, a `prange` over row blocks."""
    return _cached(function, nogil=True, parallel=True)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    # numba notices edits to the function's own file only. It names the cache after the function, so the
    # name carries a checksum of the shared parts and of the model's constants.
    folders = Path(__file__).parent, Path(function.__code__.co_filename).parent
    sources = b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return numba.njit(cache=True, **options, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        warnings.warn(
            "No folder can hold compiled kernels, so each process compiles them again. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return numba.njit(**options, **_OPTIONS)(function)


class Kernel(SeededSimulator):
    """A simulator fused with its summaries. A row outside the model's parameter space gives NaN."""

    compiled = True
    rows_per_thread = 1
    """The fewest rows that are worth a thread of their own."""

    def __init__(self, num_parameters: int, num_summaries: int, *constants: Any) -> None:
        self.num_parameters = num_parameters
        self.num_summaries = num_summaries
        self.constants = constants

    @abstractmethod
    def functions(self) -> tuple[Any, Any]:
        """The `serial` and `threaded` functions. As attributes, they would lose their cache in pickling."""

    def simulate(self, theta: Floats, seeds: Seeds) -> Floats:
        theta = np.require(theta, np.float64, ["C", "W"])
        seeds = np.require(seeds, np.uint64, ["C", "W"])
        if theta.ndim != 2 or theta.shape[1] != self.num_parameters or seeds.shape != theta.shape[:1]:
            raise ValueError(
                f"This simulator takes theta of shape [B, {self.num_parameters}] and B seeds, "
                f"not {list(theta.shape)} and {list(seeds.shape)}."
            )
        out = np.full((len(theta), self.num_summaries), np.nan)
        on_one_thread, on_threads = self.functions()
        threads = _thread_count(len(theta) // self.rows_per_thread)
        if threads == 1:
            on_one_thread(theta, seeds, out, *self.constants)
            return out
        with _launch_lock:
            allowed = numba.get_num_threads()
            numba.set_num_threads(threads)
            try:
                on_threads(_blocks(len(theta), threads), theta, seeds, out, *self.constants)
            finally:
                numba.set_num_threads(allowed)
        return out


def _thread_count(wanted: int) -> int:
    """The number of threads to use: `wanted`, or fewer if torch or numba allows fewer."""
    torch_threads = torch.get_num_threads()
    if min(wanted, torch_threads) < 2 or _forked:
        return 1
    numba_threads = numba.get_num_threads()
    # That call starts numba's OpenMP layer, which overwrites the count that it shares with torch.
    if torch.get_num_threads() != torch_threads:
        torch.set_num_threads(torch_threads)
    return min(wanted, torch_threads, numba_threads)


def _blocks(rows: int, threads: int) -> Integers:
    """The `[blocks, 2]` row bounds, dealt like cards, so that all threads share a stretch of costly rows."""
    count = threads * _BLOCKS_PER_THREAD
    order = np.arange(count).reshape(-1, threads).T.reshape(-1, 1)
    return (order + np.arange(2)) * rows // count


def _note_fork() -> None:
    """Keeps a forked worker to one thread, since GNU OpenMP does not survive a fork."""
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
