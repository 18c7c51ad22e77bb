"""A fresh interpreter that imports torch once, and forks a worker from itself on request."""

# loky imports torch in each worker, which costs far more time and memory. One death also breaks its pool, so
# a timeout would cost every running call. The fork server of multiprocessing fails in a script without a
# `__main__` guard. `python benchmarks/transport.py pools` compares them.

import gc
import os
import signal
import socket
import struct
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from torchvbsl.simulation.workers.task import run_task

NUMBER = struct.Struct("q")


def main(descriptor: int) -> NoReturn:
    """Serves a control socket. A worker's number starts it if a socket comes along, and otherwise ends it.

    The server sends 0 when it is ready, and the exit code of each worker that it is told to end.
    """
    control = socket.socket(fileno=descriptor)
    workers: dict[int, int] = {}
    gc.freeze()  # Otherwise each worker's first collection would copy the pages that they share.
    try:
        with suppress(ConnectionError):
            control.send(NUMBER.pack(0))
            while (request := socket.recv_fds(control, NUMBER.size, 1))[0]:
                (number,), sockets = NUMBER.unpack(request[0]), request[1]
                if not sockets:
                    control.send(NUMBER.pack(_end(workers.pop(number))))
                    continue
                workers[number] = os.fork()
                if workers[number] == 0:
                    control.close()
                    _serve(sockets[0])
                os.setpgid(workers[number], 0)
                os.close(sockets[0])
    except BaseException:
        traceback.print_exc()
    # The socket also closes when the fit's process is killed, so no worker outlives that.
    for pid in workers.values():
        _end(pid)
    os._exit(0)


def _serve(descriptor: int) -> NoReturn:
    """Answers requests on a worker's socket until that closes."""
    try:
        os.setpgid(0, 0)
        # A worker's death is noticed when this socket closes, so no child of the simulator may hold it.
        os.set_inheritable(descriptor, False)
        connection = Connection(descriptor)
        os.register_at_fork(after_in_child=connection.close)
        while True:
            reply = run_task(connection.recv_bytes())
            sys.stdout.flush()
            connection.send_bytes(reply)
    finally:
        os._exit(1)


def _end(pid: int) -> int:
    """Kills a worker and the programs that it started, and returns its exit code."""
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
