"""The loop at the heart of a run: advance a track, save it if it is time, show the progress."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from minippl.inference.running.jobs import Job, Track
from minippl.inference.running.progress import Progress
from minippl.inference.running.stopping import Stop, Stopped

if TYPE_CHECKING:
    from minippl.inference.running.checkpoint import Section

#: Advances a track a little. While it waits for a worker, it calls its second argument.
Advance = Callable[[Track, Callable[[], None]], None]


def _do_nothing() -> None:
    pass


class Crew:
    """Threads that take turns at the tracks. The calling thread is one of them."""

    def __init__(
        self,
        job: Job,
        tracks: list[Track],
        advance: Advance,
        saved: Section | None,
        stop: Stop,
    ):
        self._job, self._tracks, self._advance = job, tracks, advance
        self._saved, self._stop = saved, stop
        self._waiting = deque(track for track in tracks if not job.finished(track))

    def work(self, threads: int, progress: Progress | None, is_local: bool) -> None:
        """Return when every track has finished, or when all threads have stopped."""
        # Only the calling thread draws: a notebook files other threads' output under any cell.
        draw = _do_nothing if progress is None else progress.update
        if is_local:
            # An engine may compile on first use, which only the calling thread can break off.
            self._take_turns(draw, only_first=True)
        count = min(threads, len(self._waiting)) - 1
        helpers = [threading.Thread(target=self._take_turns, daemon=True) for _ in range(count)]
        for helper in helpers:
            helper.start()
        self._take_turns(draw)
        try:
            for helper in helpers:
                while helper.is_alive():
                    helper.join(0.1)
                    draw()
        except KeyboardInterrupt as interrupt:
            self._stop.request(interrupt)
        if self._saved is not None:
            self._saved.save(self._tracks)

    def _take_turns(self, draw: Callable[[], None] = _do_nothing, only_first: bool = False) -> None:
        job, stop = self._job, self._stop
        try:
            while stop.cause is None and (track := self._next()) is not None:
                # A track that is just starting can then make long blocks from the first.
                track.call_seconds = track.call_seconds or self._tracks[0].call_seconds
                stop.nothing_to_lose = only_first and track.state is None
                try:
                    self._advance(track, draw)
                finally:
                    if stop.nothing_to_lose and stop.cause is not None:
                        track.sound = False  # a callback may have swallowed the exception
                    stop.nothing_to_lose = False
                finished = job.finished(track)
                if self._saved is not None and (finished or self._saved.is_due(track)):
                    self._saved.save([track])
                if not finished:
                    # Seeing each warm-up through leaves draws to keep as early as possible.
                    self._waiting.insert(
                        0 if job.is_warming_up(track) else len(self._tracks), track
                    )
                draw()
                if only_first:
                    return
        except Stopped:
            pass
        except BaseException as error:
            stop.request(error)

    def _next(self) -> Track | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None
