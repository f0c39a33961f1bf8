"""A `Session` owns a call's signals, checkpoint and executor. A `Run` drives one job in it."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from minippl.errors import InferenceWarning, warn
from minippl.inference.protocol import Sampler
from minippl.inference.running.cores import blas_limit
from minippl.inference.running.jobs import Job
from minippl.inference.running.progress import Progress, notify
from minippl.inference.running.scheduler import Advance, Scheduler
from minippl.inference.running.settings import RunSettings, integer_seed
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop, signals_stop
from minippl.inference.running.streams import Stream, generator
from minippl.jit.threads import helpers
from minippl.limits import available_cores
from minippl.results.fit import Evidence, Fit
from minippl.target import PythonFunction, Target

if TYPE_CHECKING:
    from minippl.inference.running.checkpoint import Checkpoint, Section
    from minippl.inference.running.dispatch import RemoteJob
    from minippl.inference.running.executors import Workers

Result = TypeVar("Result", Fit, Evidence)

#: A seed of this many bytes is a positive 64-bit integer, which any file format can hold.
_SEED_BYTES = 7


class Session:
    """The services of one call of `fit` or `evidence`, which may run several jobs."""

    def __init__(self, settings: RunSettings):
        self.settings = settings
        given = integer_seed(settings.seed)
        self.seed = int.from_bytes(os.urandom(_SEED_BYTES)) if given is None else given
        self.threads = settings.threads or available_cores()
        self.stop = Stop()
        self.checkpoint: Checkpoint | None = None
        self._workers: Workers | None = None
        self._resources = ExitStack()

    def __enter__(self) -> Session:
        with ExitStack() as resources:
            has_checkpoint = self.settings.checkpoint is not None
            resources.enter_context(signals_stop(self.stop, sigterm=has_checkpoint))
            if self.settings.executor is not None:
                from minippl.inference.running.executors import workers_for

                self._workers = workers_for(self.settings.executor, self.threads)
                resources.callback(self._workers.close)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def claim(self, target: Target, identity: Mapping[str, object]) -> None:
        """Limit BLAS, and open the checkpoint, if there is one, unless it is another run's."""
        settings = self.settings
        self._resources.enter_context(blas_limit(target))
        if settings.checkpoint is None:
            return
        from minippl.inference.running.checkpoint import Checkpoint

        self.checkpoint = Checkpoint(settings.checkpoint, float(settings.checkpoint_every))
        self._resources.callback(self.checkpoint.close)
        if settings.seed is None and (saved := self.checkpoint.saved_seed()) is not None:
            self.seed = saved
        self.checkpoint.claim(target, {**identity, "seed": self.seed}, settings.max_evals)
        if settings.progress and self.checkpoint.is_resumed:
            notify(f"Resuming from the checkpoint {self.checkpoint.path}\n")

    def open(
        self, job: Job, count: int, stream: Stream, section: str | None, first: int = 0
    ) -> Run:
        """`count` chains of this job, where the checkpoint's `section` left them.

        A job with no section is short, and runs in this process without a checkpoint.
        Their random streams are numbered from `first`.
        """
        states = [ChainState(i, generator(self.seed, stream, first + i)) for i in range(count)]
        if section is None:
            return Run(self, job, stream, states, None, None)
        saved = None if self.checkpoint is None else self.checkpoint.section(section, job, states)
        return Run(self, job, stream, states, saved, self._workers)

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


class Run:
    """The chains of one job, and the means to advance them."""

    def __init__(
        self,
        session: Session,
        job: Job,
        stream: Stream,
        states: list[ChainState],
        saved: Section | None,
        workers: Workers | None,
    ):
        self.job, self.states = job, states
        #: The job on the executor's workers, once it has been sent there.
        self.remote: RemoteJob | None = None
        self._session, self._stream, self._saved, self._workers = session, stream, saved, workers
        self._wall_seconds = self._chain_seconds()

    @property
    def seconds(self) -> dict[str, float]:
        """The time that it has taken, by phase."""
        warmup, sampling = self._wall_seconds.tolist()
        return {"warmup": warmup, "sampling": sampling}

    def add_warmup_seconds(self, seconds: float) -> None:
        """Count the time of another run that has prepared this one."""
        self._wall_seconds[0] += seconds

    def finish(self) -> None:
        """Advance the chains until they reach their goals or the session stops."""
        began, earlier = time.perf_counter(), self._chain_seconds()
        advance, threads = self._way_to_advance
        progress = Progress(self.job, self.states) if self._session.settings.progress else None
        scheduler = Scheduler(self.job, self.states, advance, self._saved, self._session.stop)
        is_local = self._workers is None
        running = min(threads, sum(not self.job.finished(state) for state in self.states))
        try:
            with helpers(self._session.threads - running if is_local else 0, running):
                scheduler.work(threads, progress, is_local)
        finally:
            if progress is not None:
                progress.close()
        # Chains overlap in time, so their own clocks only say how to divide the wall clock's.
        shares = self._chain_seconds() - earlier
        self._wall_seconds += shares * (time.perf_counter() - began) / (shares.sum() or np.inf)

    def _chain_seconds(self) -> np.ndarray:
        return np.sum([(x.warmup_seconds, x.sampling_seconds) for x in self.states], axis=0)

    def _prepare(self) -> None:
        """Do the work that the chains share. If that fails, the run stops before any has moved."""
        session = self._session
        session.stop.nothing_to_lose = True
        try:
            rng = generator(session.seed, self._stream, 0, 0)
            with helpers(session.threads - 1):
                self.job = self.job.prepared(self.states, rng, session.stop)
        except BaseException as error:
            session.stop.request(error)
        finally:
            session.stop.nothing_to_lose = False

    @cached_property
    def _way_to_advance(self) -> tuple[Advance, int]:
        """A function that advances a chain a little, and how many threads should call it."""
        self._prepare()
        job, stop = self.job, self._session.stop
        target, engine = job.target, job.engine
        chains = [job.chain(state, stop) for state in self.states]
        if self._workers is None:
            # The user's Python code may not be thread-safe, and would hold the GIL in any case.
            is_native = not (
                target.expensive or isinstance(chains[0].function(engine.needs), PythonFunction)
            )
            threads = self._session.threads if engine.compiled and is_native else 1
        else:
            from minippl.inference.running.dispatch import RemoteJob
            from minippl.inference.running.executors import MOST_WAITING_THREADS

            self.remote = RemoteJob(self._workers, job, stop)
            threads = MOST_WAITING_THREADS
            spreads_points = engine.maps if isinstance(engine, Sampler) else True
            if not (spreads_points and target.expensive and not target.noisy):
                return self.remote.advance, threads
            for index, chain in enumerate(chains):
                self.remote.serve(chain, f"{job.noun} {index}")
        return lambda state, _: job.step(chains[state.index], state), threads
