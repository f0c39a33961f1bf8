"""Sending a job's work to the user's executor: whole stretches of a chain, or single points."""

from __future__ import annotations

import concurrent.futures as futures
import copy
import dataclasses
import io
import math
import os
import pickle
import time
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError, is_user_file
from minippl.inference.blocks import joined
from minippl.inference.protocol import Block
from minippl.inference.running import remote
from minippl.inference.running.executors import Calls, Pending, Workers
from minippl.inference.running.jobs import Job
from minippl.inference.running.remote import LoadedJob, Reply
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop, Stopped
from minippl.inference.running.streams import GeneratorState
from minippl.inference.running.watching import WatchedChain

#: A task is long enough to hide the time of sending it, and short enough to lose or to wait for.
_TASK_SECONDS, _BATCH_SECONDS = 0.25, 1.0
#: How long tasks under way are given to come back, after a signal and after an error.
_GRACE_SECONDS = {True: 0.5, False: 3.0}
_POLL_SECONDS = 0.05


class RemoteJob:
    """One job on the workers. Tasks name it by a key; a worker that lacks it asks for it once."""

    def __init__(self, workers: Workers, job: Job, stop: Stop):
        self._workers, self._job, self._stop = workers, job, stop
        self._key, self._loaded = os.urandom(16).hex(), LoadedJob(job, stop)
        self._payload = b"" if workers.are_threads else _packed(job)
        self._call_seconds = math.inf
        try:
            workers.prepare(self._key, self._payload)
        except RuntimeError as error:
            raise ModelError(f"The executor takes no work: {error}. Pass a fresh one.") from error

    def advance(self, state: ChainState, redraw: Callable[[], None]) -> None:
        """Advance a chain on some worker. It is sent as a copy, so a task may be lost or redone."""
        bare = copy.deepcopy(dataclasses.replace(state, blocks=[], warmup_blocks=[]))
        # Short tasks at first, so that an early failure still leaves draws.
        seconds = min(state.seconds, _TASK_SECONDS)
        who = f"{self._job.noun} {state.index}"
        ((moved, error),) = self._run(LoadedJob.advance, [(bare, seconds)], who, redraw)
        if moved is not None and moved.is_consistent:
            # The generator stays the same object, since the local `Chain` holds it.
            state.rng.bit_generator.state = moved.rng.bit_generator.state
            state.blocks += moved.blocks
            state.keep_warmup(moved.warmup_blocks)
            kept = ("rng", "blocks", "warmup_blocks")
            vars(state).update({k: v for k, v in vars(moved).items() if k not in kept})
            if self._job.reached_goal(state):
                state.warmup_blocks.clear()
        if error is not None:
            raise error

    def serve(self, chain: WatchedChain, who: str) -> None:
        """Let a chain run here while all of its points are evaluated elsewhere."""

        def evaluate(name: str, points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
            function = chain.function(name)
            rows = [np.empty((0, function.out_size))]
            tasks = [(name, points[part], seeds[part]) for part in self._parts(len(points))]
            for out, events, seconds, results in self._results(LoadedJob.evaluate, tasks, who):
                self._call_seconds = seconds
                function.events.update(events)
                chain.target.keep_results(results, are_new=True)
                rows.append(out)
            return np.concatenate(rows)

        chain.remote = evaluate
        if chain.target.derives_anew:
            chain.remote_values = lambda *args: self._results(LoadedJob.values, [args], who)[0]

    def values_in_cube(self, points: np.ndarray, rng_state: GeneratorState) -> Block | None:
        """The variables at many points, each of which may cost a call of a black box.

        It is None if they take random numbers, which would then depend on the number of workers.
        """
        who = "the posterior draws"
        ((first, after),) = self._results(LoadedJob.values, [(points[:1], rng_state, True)], who)
        if after != rng_state:
            return None
        tasks = [(points[1:][part], rng_state, True) for part in self._parts(len(points) - 1)]
        return joined([first, *(block for block, _ in self._results(LoadedJob.values, tasks, who))])

    def _results(self, task: Callable[..., Reply], calls: Calls, who: str) -> list[Any]:
        replies = self._run(task, calls, who)
        if replies and replies[0].error is not None:
            raise replies[0].error
        return [reply.value for reply in replies]

    def _parts(self, count: int) -> list[np.ndarray]:
        """Cut a batch into a whole number of rounds for the workers, each of them short."""
        if not count:
            return []
        workers = min(self._workers.count(), count)
        rounds = min(count, count / workers * self._call_seconds / _BATCH_SECONDS)
        return np.array_split(
            np.arange(count), min(count, int(workers) * max(1, math.ceil(rounds)))
        )

    def _run(
        self,
        task: Callable[..., Reply],
        calls: Calls,
        who: str,
        redraw: Callable[[], None] = lambda: None,
    ) -> list[Reply]:
        """One reply for each tuple of arguments, or just the first that holds an error."""
        replies: dict[int, Reply] = {}
        pending: Pending = {}
        try:
            pending |= self._submit(task, calls, range(len(calls)), None)
            while pending:
                for future in self._wait(pending, redraw):
                    places = pending.pop(future)
                    for i, result in zip(places, future.result()):
                        if result is None:
                            continue
                        replies[i] = pickle.loads(result) if isinstance(result, bytes) else result
                        if (error := replies[i].error) is not None:
                            self._stop.request(error)
                            return [replies[i]]
                    if unknown := [i for i in places if i not in replies]:
                        self._stop.check()
                        pending |= self._submit(task, calls, unknown, self._payload)
        except futures.CancelledError:
            self._stop.check()
            raise ModelError(f"The executor cancelled the work of {who}.") from None
        except Exception as error:
            if (death := self._workers.death(error, who)) is None:
                raise
            raise ModelError(
                f"{death} A black box may have crashed or run out of memory. To find the values "
                "at fault, run the same seed without executor=."
            ) from error
        finally:
            running = [future for future in pending if not future.cancel()]
            if self._workers.are_threads:
                futures.wait(running)  # no call of the user's function may outlive the run
        return [replies[i] for i in range(len(calls))]

    def _submit(
        self, task: Callable[..., Reply], calls: Calls, places: Sequence[int], payload: bytes | None
    ) -> Pending:
        if not places:
            return {}
        function: Callable[..., object] = task if self._workers.are_threads else remote.perform
        head = (self._loaded,) if self._workers.are_threads else (self._key, payload, task)
        started = self._workers.submit(function, [(*head, *calls[i]) for i in places])
        return {future: [places[k] for k in own] for future, own in started.items()}

    def _wait(self, pending: Pending, redraw: Callable[[], None]) -> set[futures.Future[Any]]:
        """The tasks that have ended, after a short wait."""
        stop = self._stop
        if stop.cause is not None:
            is_late = time.monotonic() > stop.time + _GRACE_SECONDS[stop.by_signal]
            if is_late or (self._workers.cancels_safely and any(f.cancel() for f in pending)):
                raise Stopped
        redraw()
        return futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED).done


def _packed(job: Job) -> bytes:
    """The pickled job, or an error that says which object stands in the way."""
    import cloudpickle

    class Tracking(cloudpickle.Pickler):
        last: object = None
        function_name = ""

        def reducer_override(self, value: object) -> object:
            self.last = value
            if isinstance(value, types.FunctionType):
                file = value.__code__.co_filename
                if "cloudpickle" not in file and is_user_file(file):
                    self.function_name = value.__qualname__
            return super().reducer_override(value)

    buffer = io.BytesIO()
    pickler = Tracking(buffer)
    try:
        pickler.dump(job)
    except Exception as error:
        holder = f", which {pickler.function_name} seems to use," if pickler.function_name else ""
        raise ModelError(
            f"The model cannot be sent to other processes: the object {pickler.last!r:.100}"
            f"{holder} cannot be pickled ({error}). Create it on each worker instead, in a "
            "function that the black box calls (see the manual on long runs), or pass a "
            "ThreadPoolExecutor."
        ) from error
    return buffer.getvalue()
