"""The loop at the heart of a run: advance a chain, save it if it is time, show the progress."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from minippl.inference.running.jobs import Job
from minippl.inference.running.progress import Progress
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop, Stopped

if TYPE_CHECKING:
    from minippl.inference.running.checkpoint import Section

#: Advances a chain a little. While it waits for a worker, it calls its second argument.
Advance = Callable[[ChainState, Callable[[], None]], None]

_REDRAW_SECONDS = 0.1


def _do_nothing() -> None:
    pass


class Scheduler:
    """Threads that take turns at the chains. The calling thread is one of them."""

    def __init__(
        self,
        job: Job,
        states: list[ChainState],
        advance: Advance,
        saved: Section | None,
        stop: Stop,
    ):
        self._job, self._states, self._advance = job, states, advance
        self._saved, self._stop = saved, stop
        self._waiting = deque(state for state in states if not job.finished(state))

    def work(self, threads: int, progress: Progress | None, is_local: bool) -> None:
        """Return when every chain has finished, or when all threads have stopped."""
        # Only the calling thread draws: a notebook files other threads' output under any cell.
        redraw = _do_nothing if progress is None else progress.update
        if is_local:
            # An engine may compile on first use, which only the calling thread can break off.
            self._take_turns(redraw, only_first=True)
        count = min(threads, len(self._waiting)) - 1
        helpers = [threading.Thread(target=self._take_turns, daemon=True) for _ in range(count)]
        for helper in helpers:
            helper.start()
        self._take_turns(redraw)
        try:
            for helper in helpers:
                while helper.is_alive():
                    helper.join(_REDRAW_SECONDS)
                    redraw()
        except KeyboardInterrupt as interrupt:
            self._stop.request(interrupt)
        if self._saved is not None:
            self._saved.save(self._states)

    def _take_turns(
        self, redraw: Callable[[], None] = _do_nothing, only_first: bool = False
    ) -> None:
        job, stop = self._job, self._stop
        try:
            while stop.cause is None and (state := self._next()) is not None:
                # A chain that is just starting can then make long blocks from the first.
                state.call_seconds = state.call_seconds or self._states[0].call_seconds
                stop.nothing_to_lose = only_first and state.engine_state is None
                try:
                    self._advance(state, redraw)
                finally:
                    if stop.nothing_to_lose and stop.cause is not None:
                        state.is_consistent = False  # a callback may have swallowed the exception
                    stop.nothing_to_lose = False
                finished = job.finished(state)
                if self._saved is not None and (finished or self._saved.is_due(state)):
                    self._saved.save([state])
                if not finished:
                    # Seeing each warm-up through leaves draws to keep as early as possible.
                    place = 0 if job.is_warming_up(state) else len(self._states)
                    self._waiting.insert(place, state)
                redraw()
                if only_first:
                    return
        except Stopped:
            pass
        except BaseException as error:
            stop.request(error)

    def _next(self) -> ChainState | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None
