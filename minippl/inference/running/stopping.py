"""Stopping a run between two calls of the target, on a signal or an error."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# A key that is pressed twice in a hurry counts once.
_PATIENCE_SECONDS = 0.5
# Windows ends a process without a SIGTERM that it could catch, but Ctrl-Break asks it to end.
_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]

Handler = Callable[[int, FrameType | None], object] | signal.Handlers


class Stopped(BaseException):
    """Unwinds an engine once the run is to stop. The reason is in `Stop.cause`."""


class Stop:
    """A flag that every thread of a run looks at. The first cause is the one that is reported."""

    def __init__(self) -> None:
        self.cause: BaseException | None = None
        self.time = 0.0
        #: Before any work is done, Ctrl-C may as well break into a compilation or a first call.
        self.nothing_to_lose = False

    def request(self, cause: BaseException) -> None:
        """Ask the run to stop."""
        if self.cause is None:
            self.time, self.cause = time.monotonic(), cause

    def check(self) -> None:
        """Raise `Stopped` if the run is to stop."""
        if self.cause is not None:
            raise Stopped

    @property
    def by_signal(self) -> bool:
        """Whether it was asked for from outside, as opposed to caused by an error."""
        return isinstance(self.cause, KeyboardInterrupt | SystemExit)


@contextmanager
def signals_stop(stop: Stop, sigterm: bool) -> Iterator[None]:
    """Turn the first Ctrl-C, and SIGTERM if asked, into a request to stop.

    An exception raised by a handler could land inside a ctypes callback, which would swallow it,
    or half-way through an update of the state. A second Ctrl-C takes that risk, to break out of a
    long call. Handlers that the user installed are left alone.
    """
    owner = os.getpid()  # a forked worker inherits these handlers, and must not act on them

    def on_interrupt(*_: object) -> None:
        stop.request(KeyboardInterrupt())
        is_repeated = time.monotonic() > stop.time + _PATIENCE_SECONDS
        if is_repeated or stop.nothing_to_lose or os.getpid() != owner:
            raise KeyboardInterrupt

    def on_terminate(number: int, _: object) -> None:
        if os.getpid() != owner:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        stop.request(SystemExit(128 + number))

    handlers: list[tuple[int, Handler, Handler]] = []
    if threading.current_thread() is threading.main_thread():
        handlers.append((signal.SIGINT, signal.default_int_handler, on_interrupt))
        if sigterm:
            handlers += [(number, signal.SIG_DFL, on_terminate) for number in _TERMINATIONS]
    handlers = [entry for entry in handlers if signal.getsignal(entry[0]) == entry[1]]
    for number, _, handler in handlers:
        signal.signal(number, handler)
    try:
        yield
    finally:
        for number, default, _ in handlers:
            signal.signal(number, default)
