"""Holding Ctrl-C back until the fit's state is consistent."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interruption:
    """Ctrl-C stops a simulation at once. Elsewhere it waits for `deliver`, unless it is pressed again."""

    def __init__(self) -> None:
        self.requested = False
        self._allowed = False
        self._held = False

    def hold(self) -> None:
        """Takes over the handling of Ctrl-C, unless the program has a handler of its own."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle)
            self._held = True

    def release(self) -> None:
        if self._held:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._held = False

    def deliver(self) -> None:
        """Raises a Ctrl-C that has come. It does so on every call, since a simulator may swallow one."""
        if self.requested:
            raise KeyboardInterrupt

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Within this context, Ctrl-C raises at once. It is for work that is safe to stop anywhere."""
        try:
            self._allowed = True
            self.deliver()
            yield
            self.deliver()
        except KeyboardInterrupt:
            self.requested = True
            raise
        finally:
            self._allowed = False

    def _handle(self, *_: Any) -> None:
        again, self.requested = self.requested, True
        if again or self._allowed:
            raise KeyboardInterrupt
