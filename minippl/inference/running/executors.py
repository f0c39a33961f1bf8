"""The kinds of executor that a user may pass, behind one small interface."""

from __future__ import annotations

import concurrent.futures as futures
import math
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

from minippl.errors import ModelError
from minippl.inference.running import remote
from minippl.inference.running.processes import ProcessPool, WorkerExit, exit_status

Calls = Sequence[tuple[object, ...]]
#: Each future gives a list of results, for the calls at these positions.
Pending = dict[futures.Future[list[Any]], Sequence[int]]

#: A cluster may grow or shrink, so its workers are counted again after this long.
_RECOUNT_SECONDS = 10
#: Threads that only wait for workers cost next to nothing.
MOST_WAITING_THREADS = 128


class Workers:
    """A `concurrent.futures.Executor`, which stays the user's to shut down."""

    #: Whether cancelling affects only a task that has not begun.
    cancels_safely = True

    def __init__(self, executor: Any):
        self._executor = executor
        self._processes: dict[int, BaseProcess] = {}
        #: Whether the workers share our memory, so that nothing need be pickled.
        self.are_threads = type(executor).submit is futures.ThreadPoolExecutor.submit

    def count(self) -> float:
        """How many tasks can run at once. It decides how work is cut up, never the result."""
        return getattr(self._executor, "_max_workers", math.inf)

    def prepare(self, key: str, payload: bytes) -> None:
        """Get ready for the tasks of a job."""
        # A pool that forks does so now, before our threads exist to hold any lock.
        self._executor.submit(int)
        # A broken pool forgets its processes, and with them their exit statuses.
        self._processes = getattr(self._executor, "_processes", None) or {}

    def submit(self, function: Callable[..., object], calls: Calls) -> Pending:
        """Start one task for each tuple of arguments."""
        submit = self._executor.submit
        return {submit(remote.in_list, function, *args): [i] for i, args in enumerate(calls)}

    def death(self, error: Exception, who: str) -> str | None:
        """What happened, if this error means that the worker running `who` has died."""
        if isinstance(error, WorkerExit):
            return f"The worker process running {who} ended abruptly, with {error}."
        if not isinstance(error, futures.BrokenExecutor):
            return None
        # The standard pool answers one death by terminating the rest, and fails all their tasks.
        processes = list(self._processes.values())
        for process in processes:
            process.join(1)
        codes = {process.exitcode for process in processes if process.exitcode is not None}
        statuses = " or ".join(
            exit_status(code) for code in sorted(codes - {-signal.SIGTERM} or codes)
        )
        return (
            f"A worker process ended abruptly, with {statuses or 'an unknown exit status'}, "
            f"while the pool was running {who}, among others."
        )

    def close(self) -> None:
        """Release what was set up for this run."""


class OwnWorkers(Workers):
    """Processes that are started for one run."""

    def close(self) -> None:
        self._executor.close()


class DaskWorkers(Workers):
    """A ``dask.distributed.Client``, whose scheduler runs the tasks of a lost worker again."""

    cancels_safely = False

    def __init__(self, client: Any):
        super().__init__(client)
        self._waiters = futures.ThreadPoolExecutor(MOST_WAITING_THREADS, "minippl")
        self._under_way: dict[int, list[Any]] = {}
        self._count, self._counted_at = math.inf, -math.inf

    def count(self) -> float:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._counted_at = time.monotonic()
            self._count = sum(self._executor.nthreads().values()) or math.inf
        return self._count

    def prepare(self, key: str, payload: bytes) -> None:
        if self._executor.status != "running":
            raise RuntimeError(f"the Dask client is {self._executor.status}")
        self._executor.run(remote.receive, key, payload, on_error="ignore")

    def submit(self, function: Callable[..., object], calls: Calls) -> Pending:
        # One `map` costs the scheduler a third of what separate submissions do.
        opaque = [remote.OpaqueCall(function, args) for args in calls]
        tasks = self._executor.map(remote.OpaqueCall.run, opaque, pure=False)
        self._under_way[id(tasks)] = tasks
        return {self._waiters.submit(self._gather, tasks): range(len(calls))}

    def _gather(self, tasks: list[Any]) -> list[Any]:
        try:
            return self._executor.gather(tasks)
        finally:
            del self._under_way[id(tasks)]

    def death(self, error: Exception, who: str) -> str | None:
        from distributed import KilledWorker

        if not isinstance(error, KilledWorker):
            return None
        return f"{error.allowed_failures + 1} Dask workers in turn died while running {who}."

    def close(self) -> None:
        if abandoned := [task for tasks in list(self._under_way.values()) for task in tasks]:
            with suppress(OSError, RuntimeError):  # the cluster may be what failed
                self._executor.cancel(abandoned)
        self._waiters.shutdown(wait=False, cancel_futures=True)


def workers_for(executor: Any, cores: int) -> Workers:
    """The workers behind the argument ``executor=``."""
    if isinstance(executor, str) and executor == "processes":
        return OwnWorkers(ProcessPool(cores))
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            "executor must be 'processes', a concurrent.futures.Executor such as "
            f"ProcessPoolExecutor(4), or a dask.distributed.Client, not {executor!r}."
        )
    return DaskWorkers(executor) if hasattr(executor, "scheduler_info") else Workers(executor)
