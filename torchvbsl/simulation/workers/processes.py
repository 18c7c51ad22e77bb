"""Worker processes on this machine, each with a socket of its own, so that one's death touches no other."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from itertools import count
from multiprocessing.connection import Connection, Pipe, wait

import torch

from torchvbsl.simulation.workers.fork_server import NUMBER
from torchvbsl.simulation.workers.remote import Backend, Lost

_THREAD_LIMITS = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "MKL", "OPENBLAS", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
_LAUNCH = (
    "import sys; descriptor, *sys.path[:] = sys.argv[1:]; del sys.argv[1:]; "
    "from torchvbsl.simulation.workers.fork_server import main; main(int(descriptor))"
)


def thread_limits(workers: int) -> dict[str, str]:
    """The environment variables that share this process's threads among `workers`. A lower limit is kept."""
    share = max(1, torch.get_num_threads() // workers)
    limits = {name: os.environ.get(name, "") for name in _THREAD_LIMITS}
    return {
        name: old if old.isdigit() and 0 < int(old) < share else str(share) for name, old in limits.items()
    }


class ForkedProcesses(Backend):
    """Workers of a fork server, each started when it is first needed."""

    queued = 1
    same_machine = True

    def __init__(self, size: int) -> None:
        self._size = size
        self._server = _ForkServer(size)
        self._idle: list[Connection] = []
        self._busy: dict[Connection, int] = {}

    def size(self) -> int:
        return self._size

    def submit(self, ticket: int, request: bytes) -> None:
        if not self._idle and self._server.died:
            self._server.close()
            self._server = _ForkServer(self._size)
        worker = self._idle.pop() if self._idle else self._server.start()
        self._busy[worker] = ticket
        with suppress(ConnectionError):  # `collect` will find that the worker is dead.
            worker.send_bytes(request)

    def collect(self, timeout: float) -> list[tuple[int, bytes | Lost]]:
        replies: list[tuple[int, bytes | Lost]] = []
        ready = wait(list(self._busy), timeout)
        for worker in [worker for worker in self._busy if worker in ready]:
            try:
                reply = worker.recv_bytes()
            except (EOFError, OSError):
                replies.append((self._busy.pop(worker), self._server.end(worker)))
            else:
                replies.append((self._busy.pop(worker), reply))
                self._idle.append(worker)
        return replies

    def abandon(self) -> None:
        """Ends all workers: an interruption may have come in the middle of any message."""
        self._server.close()
        for worker in (*self._idle, *self._busy):
            worker.close()
        self._idle, self._busy = [], {}


class _ForkServer:
    """A process that runs `fork_server.main`, and the workers that it has forked."""

    def __init__(self, size: int) -> None:
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _LAUNCH, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                env=os.environ | thread_limits(size),
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C must reach only the fit, which then ends the workers.
            )
        self._numbers: dict[Connection, int] = {}
        self._counter = count()
        self._ready = False

    @property
    def died(self) -> bool:
        return self._process.poll() is not None

    def start(self) -> Connection:
        ours, theirs = Pipe()
        self._numbers[ours] = next(self._counter)
        with theirs, suppress(ConnectionError):
            socket.send_fds(self._control, [NUMBER.pack(self._numbers[ours])], [theirs.fileno()])
        return ours  # type: ignore[return-value, unused-ignore]

    def end(self, worker: Connection) -> Lost:
        """Ends a worker whose socket has closed, and says what it died of."""
        worker.close()
        code = None
        with suppress(ConnectionError, KeyError):
            self._ready = self._ready or bool(self._control.recv(NUMBER.size))
            self._control.send(NUMBER.pack(self._numbers.pop(worker)))
            if answer := self._control.recv(NUMBER.size):
                (code,) = NUMBER.unpack(answer)
        if not self._ready and self._process.wait() > 0:
            raise RuntimeError(f"{sys.executable} could not start a worker. Its error is printed above.")
        if code is None:
            return Lost("cause unknown")
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}: {signal.strsignal(-code)}"
        return Lost(cause, by_alarm=code == -signal.SIGALRM)

    def close(self) -> None:
        with suppress(OSError):
            # Until the server is ready it has no workers, and its imports are not worth waiting for.
            self._control.shutdown(socket.SHUT_RDWR)
            if not (self._ready or self._control.recv(NUMBER.size)):
                self._process.kill()
        self._control.close()
        self._process.wait()
