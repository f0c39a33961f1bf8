"""A `Session` drives a run's tracks, and owns its signals, checkpoint, executor and progress."""

from __future__ import annotations

import numbers
import os
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from minippl.errors import InferenceWarning, ModelError, warn
from minippl.inference.protocol import Sampler
from minippl.inference.running.arguments import integer_seed
from minippl.inference.running.crew import Advance, Crew
from minippl.inference.running.jobs import Job, Track
from minippl.inference.running.progress import Progress, notify
from minippl.inference.running.stopping import Stop, signals_stop
from minippl.inference.running.streams import generator
from minippl.results.evidence import Evidence
from minippl.results.fit import Fit
from minippl.target import PythonFunction, Target

if TYPE_CHECKING:
    from minippl.inference.running.checkpoint import Checkpoint
    from minippl.inference.running.executors import Workers
    from minippl.inference.running.shipping import Shipment

Result = TypeVar("Result", Fit, Evidence)

_MOST_THREADS = 128


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Session:
    """The services of one call of `fit` or `evidence`, which may run several jobs."""

    def __init__(self, seed: Any, progress: Any, checkpoint: Any, every: Any, executor: Any):
        if not isinstance(every, numbers.Real) or not float(every) >= 0:
            raise ModelError(f"checkpoint_every must be a number of seconds, not {every!r}.")
        self._given_seed = integer_seed(seed)
        self.seed = int.from_bytes(os.urandom(7)) if self._given_seed is None else self._given_seed
        self.stop = Stop()
        self.checkpoint: Checkpoint | None = None
        #: The latest job that was sent to the executor.
        self.shipment: Shipment | None = None
        self._workers: Workers | None = None
        self._progress, self._path, self._every = bool(progress), checkpoint, float(every)
        self._executor = executor
        self._resources = ExitStack()

    def __enter__(self) -> Session:
        with ExitStack() as resources:
            resources.enter_context(signals_stop(self.stop, sigterm=self._path is not None))
            if self._executor is not None:
                from minippl.inference.running.executors import workers_for

                self._workers = workers_for(self._executor, available_cores())
                resources.callback(self._workers.close)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def claim(self, target: Target, settings: dict[str, Any], max_evals: int | None) -> None:
        """Open the checkpoint, if there is one, and refuse it if it belongs to another run."""
        if self._path is None:
            return
        from minippl.inference.running.checkpoint import Checkpoint

        self.checkpoint = Checkpoint(self._path, self._every)
        self._resources.callback(self.checkpoint.close)
        if self._given_seed is None and (saved := self.checkpoint.saved_seed()) is not None:
            self.seed = saved
        self.checkpoint.claim(target, settings | {"seed": self.seed}, max_evals)
        if self._progress and self.checkpoint.is_resumed:
            notify(f"Resuming from the checkpoint {self.checkpoint.path}\n")

    def run(
        self, job: Job, count: int, stream: int, section: str | None
    ) -> tuple[list[Track], dict[str, float]]:
        """Run `count` tracks until they finish or the session stops: they, and seconds by phase.

        `stream` keeps jobs' random numbers apart. A job with no `section` is short, and runs here
        without a checkpoint.
        """
        began = time.perf_counter()
        tracks = [Track(i, generator(self.seed, stream, i)) for i in range(count)]
        saved = None
        if self.checkpoint is not None and section is not None:
            saved = self.checkpoint.section(section, job, tracks)
        earlier = _seconds_by_phase(tracks)
        workers = self._workers if section else None
        advance, threads = self._way_to_advance(job, tracks, workers)
        progress = Progress(job, tracks) if self._progress else None
        try:
            Crew(job, tracks, advance, saved, self.stop).work(threads, progress, workers is None)
        finally:
            if progress is not None:
                progress.close()
        # Tracks overlap in time, so their own clocks only say how to divide the wall clock's.
        now = _seconds_by_phase(tracks) - earlier
        seconds = earlier + now * (time.perf_counter() - began) / (now.sum() or np.inf)
        return tracks, {"warmup": float(seconds[0]), "sampling": float(seconds[1])}

    def _way_to_advance(
        self, job: Job, tracks: list[Track], workers: Workers | None
    ) -> tuple[Advance, int]:
        """A function that advances a track a little, and how many threads should call it."""
        target, engine = job.target, job.engine
        chains = [job.chain(track, self.stop) for track in tracks]
        if workers is None:
            # The user's Python code may not be thread-safe, and would hold the GIL in any case.
            is_native = not (
                target.expensive or isinstance(chains[0].function(engine.needs), PythonFunction)
            )
            threads = available_cores() if engine.compiled and is_native else 1
        else:
            from minippl.inference.running.shipping import Shipment

            self.shipment = shipment = Shipment(workers, job, self.stop)
            threads = _MOST_THREADS
            spreads_points = engine.maps if isinstance(engine, Sampler) else True
            if not (spreads_points and target.expensive and not target.noisy):
                return shipment.advance, threads
            for chain, track in zip(chains, tracks):
                shipment.serve(chain, f"{job.noun} {track.index}")
        return lambda track, _: job.step(chains[track.index], track), threads

    def why_stopped(self, max_evals: int | None) -> str:
        """What cut the run short, as a clause."""
        if self.stop.cause is None:
            return f"it stopped at max_evals={max_evals}"
        if self.stop.by_signal:
            return "it was interrupted"
        return f"it was stopped by {type(self.stop.cause).__name__}"

    def way_to_continue(self) -> str:
        """What to do about a run that was cut short."""
        if self.stop.cause is None:
            return "Raise max_evals to go further."
        if self.checkpoint is None:
            return "With checkpoint= a run can be resumed."
        return "Make the same call again to resume from the checkpoint."

    def deliver(self, result: Result) -> Result:
        """Return the result with its warnings, or raise what stopped the run, carrying it."""
        cause = self.stop.cause
        fit = result.fit if isinstance(result, Evidence) else result
        result.interrupted = fit.interrupted = self.stop.by_signal
        if self.checkpoint is not None:
            result.warnings += self.checkpoint.warnings
            fit.notes += self.checkpoint.notes
        has_draws = all(fit.shape)
        if cause is None or (isinstance(cause, KeyboardInterrupt) and has_draws):
            try:
                for message in result.warnings:
                    warn(message)
                return result
            except InferenceWarning as warning:  # the user's filter has made it an error
                cause = warning
        vars(cause).update(fit=fit, **({"evidence": result} if fit is not result else {}))
        if has_draws or fit.warmup_draws:
            cause.add_note("The draws made so far are in this exception's attribute `fit`.")
        if isinstance(cause, SystemExit) and self.checkpoint is not None:
            notify(f"Stopped. Run the same script again to resume from {self.checkpoint.path}\n")
        raise cause


def _seconds_by_phase(tracks: list[Track]) -> np.ndarray:
    warmup = sum(track.warmup_seconds for track in tracks)
    return np.array([warmup, sum(track.sampling_seconds for track in tracks)])
