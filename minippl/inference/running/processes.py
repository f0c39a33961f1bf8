"""The pool behind ``executor="processes"``.

The standard pool will not do. It runs the user's script again in each worker, so that the script
needs a ``__main__`` guard; it cannot say whose task killed a worker; and its workers can neither
be stopped in mid-task nor notice that their parent has been killed.
"""

from __future__ import annotations

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress

from minippl.inference.running.process_group import ProcessGroup, end_with

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve(int(sys.argv[2]))"
)
#: How long an idle worker is given to end in good order.
_PARTING_SECONDS = 0.3
_FIRST_WINDOWS_CRASH = 0x80000000


class WorkerExit(BrokenExecutor):
    """The process that was running a task has ended. The message is its exit status."""


def exit_status(code: int) -> str:
    """A process's return code in words."""
    with suppress(ValueError):
        return f"exit status {code} ({signal.Signals(-code).name})"
    if code >= _FIRST_WINDOWS_CRASH:
        return f"exit status 0x{code:X}"  # as Windows documents it
    return f"exit status {code}"


class ProcessPool:
    """Fresh interpreters, each started when a task finds the others busy."""

    def __init__(self, count: int):
        self.num_workers = count
        self._threads = ThreadPoolExecutor(count, "minippl")
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._workers: list[_Worker] = []
        self._lock, self._is_closed = threading.Lock(), False

    def submit(self, function: Callable[..., object], *args: object) -> Future[object]:
        """Run an importable function in one of the processes."""
        return self._threads.submit(self._call, function, args)

    def close(self) -> None:
        """End every process: an idle one in good order, a busy one at once."""
        with self._lock:
            self._is_closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.dismiss()
        self._threads.shutdown()
        for worker in self._workers:
            worker.reap()

    def _call(self, function: Callable[..., object], args: tuple[object, ...]) -> object:
        with self._lock:
            if self._is_closed:
                raise WorkerExit("the pool closed")
            if self._idle.empty():
                self._workers.append(_Worker())
                self._idle.put(self._workers[-1])
            worker = self._idle.get()
            worker.is_busy = True
        result = worker.call(function, args)
        self._idle.put(worker)
        return result


class _Worker:
    def __init__(self) -> None:
        path = json.dumps([entry for entry in sys.path if isinstance(entry, str)])
        self._group = ProcessGroup([sys.executable, "-P", "-c", _BOOT, path, str(os.getpid())])
        self._process = self._group.leader
        self.is_busy = False

    def call(self, function: Callable[..., object], args: tuple[object, ...]) -> object:
        try:
            pickle.dump((function, args), self._process.stdin)
            self._process.stdin.flush()
            result = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise WorkerExit(exit_status(self._process.wait())) from None
        self.is_busy = False
        return result

    def dismiss(self) -> None:
        if self.is_busy:
            self._group.kill()
        else:
            with suppress(OSError):
                self._process.stdin.close()

    def reap(self) -> None:
        try:
            self._process.wait(_PARTING_SECONDS)
        except subprocess.TimeoutExpired:
            self._group.kill()
        self._group.close()


def serve(parent: int) -> None:
    """A worker's life: answer tasks on the standard streams until they close."""
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever a simulator reads or prints must stay out of the conversation.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    end_with(parent)
    # A broken pipe is a plain OSError on Windows.
    with suppress(EOFError, OSError), tasks, replies:
        while True:
            function, args = pickle.load(tasks)
            pickle.dump(function(*args), replies)
            replies.flush()
            sys.stdout.flush()
