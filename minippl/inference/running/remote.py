"""What runs on an executor's workers."""

from __future__ import annotations

import pickle
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import evaluate_seeded
from minippl.inference.running.cores import blas_limit
from minippl.inference.running.jobs import Job
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop, Stopped
from minippl.inference.running.streams import GeneratorState

_MOST_LOADED_JOBS = 4

_jobs: dict[str, bytes | LoadedJob] = {}
_lock = threading.Lock()


class Reply(NamedTuple):
    """What a task has finished, and the error that ended it early, if one did."""

    value: Any
    error: BaseException | None = None


class LoadedJob:
    """A job that has been unpacked and compiled on this worker."""

    def __init__(self, job: Job, stop: Stop):
        self.job, self.stop = job, stop
        self._local = threading.local()

    def advance(self, state: ChainState, seconds: float) -> Reply:
        """Advance a chain for about this long. An error does not cost the blocks before it."""
        deadline = time.monotonic() + seconds
        try:
            chain = self.job.chain(state, self.stop)
            with blas_limit(self.job.target):
                self.job.step(chain, state)
                while not self.job.finished(state) and time.monotonic() < deadline:
                    self.stop.check()
                    self.job.step(chain, state)
        except Stopped:
            pass
        except BaseException as error:
            return Reply(state, error)
        return Reply(state)

    def evaluate(self, name: str, points: np.ndarray, seeds: np.ndarray) -> Reply:
        """The function's output at each point, its events, the time of a call, and new results."""
        target, bound = self.job.target, vars(self._local)
        try:
            if name not in bound:
                bound[name] = target.bind(name)
            function, rows, began = bound[name], [], time.perf_counter()
            function.events.clear()
            lots = 1 if target.vectorized else len(points)
            for point, seed in zip(np.split(points, lots), np.split(seeds, lots)):
                self.stop.check()
                if target.noisy:
                    rows.append(evaluate_seeded(target, name, point, seed, function))
                else:
                    rows.append(function.batch(point))
        except BaseException as error:
            return Reply(None, error)
        seconds = (time.perf_counter() - began) / len(points)
        events = Counter(function.events)
        return Reply((np.concatenate(rows), events, seconds, target.take_results()))

    def values(self, x: np.ndarray, rng_state: GeneratorState, in_cube: bool = False) -> Reply:
        """`Job.values`, which may call a black box."""
        try:
            return Reply(self.job.values(x, rng_state, in_cube))
        except BaseException as error:
            return Reply(None, error)


@dataclass(frozen=True)
class OpaqueCall:
    """A call in one opaque object: Dask would search a tuple for tasks, and alter what it finds."""

    function: Callable[..., object]
    args: tuple[object, ...]

    def run(self) -> object:
        """Make the call."""
        return self.function(*self.args)


def in_list(function: Callable[..., object], *args: object) -> list[object]:
    """A result as a batch of one."""
    return [function(*args)]


def receive(key: str, payload: bytes) -> None:
    """Keep a pickled job until a task needs it."""
    with _lock:
        _jobs.setdefault(key, payload)
        for old in list(_jobs)[:-_MOST_LOADED_JOBS]:
            del _jobs[old]


def perform(
    key: str, payload: bytes | None, task: Callable[..., Reply], *args: object
) -> bytes | None:
    """Run a task of the job `key` in another process: a pickled `Reply`, or None for "send it"."""
    import cloudpickle

    if payload is not None:
        receive(key, payload)
    try:
        loaded = _unpacked(key)
    except Exception as error:
        message = (
            f"A worker could not load the model: {error!r}. Every worker needs the same Python "
            "and packages, and must be able to import the modules that the model uses."
        )
        return cloudpickle.dumps(Reply(None, ModelError(message)))
    if loaded is None:
        return None
    value, failure = task(loaded, *args)
    return cloudpickle.dumps(Reply(value, None if failure is None else _portable(failure)))


def _unpacked(key: str) -> LoadedJob | None:
    with _lock:
        held = _jobs.get(key)
        if isinstance(held, bytes):
            _jobs[key] = held = LoadedJob(pickle.loads(held), Stop())
        return held


def _portable(error: BaseException) -> BaseException:
    """The error in a form that survives pickling, which drops its traceback."""
    import cloudpickle

    trace = "".join(traceback.format_exception(error)).rstrip()
    if isinstance(error, SystemExit):
        error = ModelError(f"A black box tried to end its worker, with exit status {error.code}.")
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        notes = getattr(error, "__notes__", [])
        error = RuntimeError("\n".join([f"{type(error).__name__}: {error}", *notes]))
    error.add_note(f"On the worker:\n{trace}")
    return error
