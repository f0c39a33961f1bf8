"""The kinds of executor that a user may pass, behind one small interface."""

from __future__ import annotations

import concurrent.futures as futures
import math
import multiprocessing.pool
import signal
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from multiprocessing.process import BaseProcess
from numbers import Real
from typing import Any, TypeVar

from minippl.errors import ModelError
from minippl.inference.options import MOST_WORKERS, check_feasible, whole_number
from minippl.inference.running import remote
from minippl.inference.running.processes import ProcessPool, WorkerExit, exit_status

Found = TypeVar("Found")
Calls = Sequence[tuple[object, ...]]
#: Each future gives a list of results, for the calls at these positions.
Pending = dict[futures.Future[list[Any]], Sequence[int]]

#: A cluster may grow or shrink, so its workers are counted again after this long.
_RECOUNT_SECONDS = 10
#: How often a `multiprocessing` pool is looked at for a worker that has died.
_WATCH_SECONDS = 0.2
#: Threads that only wait for workers cost next to nothing.
MOST_WAITING_THREADS = 128


def _unofficial(pool: object, name: str, kind: type[Found]) -> Found:
    """What a standard pool offers no public way to ask: its size, and its processes.

    No result depends on them. If a Python keeps them elsewhere, the answer is empty or zero, and
    then tasks are smaller and less is known of a worker's death.
    """
    found = getattr(pool, name, None)
    return found if isinstance(found, kind) else kind()


class Workers:
    """A `concurrent.futures.Executor`, which stays the user's to shut down."""

    #: Whether cancelling affects only a task that has not begun.
    cancels_safely = True

    def __init__(self, executor: Any):
        self._executor = executor
        self._processes: Iterable[BaseProcess] = ()
        #: Whether the workers share our memory, so that nothing need be pickled.
        submit = getattr(type(executor), "submit", None)
        self.are_threads = submit is futures.ThreadPoolExecutor.submit

    def count(self) -> float:
        """How many tasks can run at once. It decides how work is cut up, never the result."""
        stated = getattr(self._executor, "num_workers", None)  # by mpi4py's pool, and by ours
        return stated or _unofficial(self._executor, "_max_workers", int) or math.inf

    def prepare(self, key: str, payload: bytes) -> None:
        """Get ready for the tasks of a job."""
        # A pool that forks does so now, before our threads exist to hold any lock.
        self._executor.submit(int)
        # A broken pool forgets its processes, and with them their exit statuses.
        self._processes = _unofficial(self._executor, "_processes", dict).values()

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
        processes = list(self._processes)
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


class PoolWorkers(Workers):
    """A `multiprocessing.Pool`, which stays the user's to close.

    It replaces a worker that has died, and then waits for the lost task for ever. So its
    processes are watched, and a death fails every task under way.
    """

    cancels_safely = False

    def __init__(self, pool: Any):
        super().__init__(pool)
        self.are_threads = isinstance(pool, multiprocessing.pool.ThreadPool)
        self._under_way: set[futures.Future[list[Any]]] = set()
        self._is_closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="minippl", daemon=True)
        self._watcher.start()

    def count(self) -> float:
        return len(_unofficial(self._executor, "_pool", list)) or math.inf

    def prepare(self, key: str, payload: bytes) -> None:
        try:
            self._executor.apply_async(int)
        except ValueError as error:
            raise RuntimeError("the pool is closed") from error

    def submit(self, function: Callable[..., object], calls: Calls) -> Pending:
        return {self._start(function, args): [i] for i, args in enumerate(calls)}

    def _start(
        self, function: Callable[..., object], args: tuple[object, ...]
    ) -> futures.Future[Any]:
        future: futures.Future[list[Any]] = futures.Future()
        future.set_running_or_notify_cancel()
        self._under_way.add(future)

        def end(outcome: list[Any] | BaseException) -> None:
            self._end(future, outcome)

        self._executor.apply_async(remote.in_list, (function, *args), {}, end, end)
        return future

    def _end(self, future: futures.Future[list[Any]], outcome: list[Any] | BaseException) -> None:
        self._under_way.discard(future)
        with suppress(futures.InvalidStateError):  # a death has failed it already
            if isinstance(outcome, BaseException):
                future.set_exception(outcome)
            else:
                future.set_result(outcome)

    def _watch(self) -> None:
        while not self.are_threads:
            processes = list(_unofficial(self._executor, "_pool", list))
            if self._is_closed.wait(_WATCH_SECONDS):
                return
            # With `maxtasksperchild`, workers also end in good order.
            if codes := [x.exitcode for x in processes if x.exitcode]:
                for future in list(self._under_way):
                    self._end(future, WorkerExit(exit_status(codes[0])))

    def close(self) -> None:
        self._is_closed.set()
        self._watcher.join()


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
    if isinstance(executor, Real) and not isinstance(executor, bool):
        count = whole_number("executor", executor)
        check_feasible("executor", count, MOST_WORKERS)
        return OwnWorkers(ProcessPool(count))
    if isinstance(executor, multiprocessing.pool.Pool):
        return PoolWorkers(executor)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            "executor must be 'processes', a number of them, a multiprocessing.Pool, a "
            "concurrent.futures.Executor such as ProcessPoolExecutor(4) or mpi4py's, or a "
            f"dask.distributed.Client, not {executor!r}."
        )
    return DaskWorkers(executor) if hasattr(executor, "scheduler_info") else Workers(executor)
