"""The progress display: a bar on a terminal or in a notebook, and next to nothing in a log."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from minippl.inference.running.jobs import Job
from minippl.inference.running.state import ChainState
from minippl.jit.loader import modules_loaded

_FIRST_BAR, _BAR_EVERY = 0.3, 0.1
_FIRST_LINE, _MOST_BETWEEN_LINES = 60.0, 1800.0
_CELLS = 20


class _Start(NamedTuple):
    """Where the pace is measured from: after the first block, and after the last compilation."""

    elapsed: float
    done: float
    modules: int


class Progress:
    """Shows the share done, the calls made and the time left. A short run shows nothing."""

    def __init__(self, job: Job, states: Sequence[ChainState]):
        self._job, self._states = job, states
        self._began, self._done_at_first = time.monotonic(), self._fraction()
        self._start: _Start | None = None
        self._is_bar = _is_watched_live()
        self._due = _FIRST_BAR if self._is_bar else _FIRST_LINE
        self._width = 0

    def update(self) -> None:
        """Redraw, if it is time to."""
        elapsed = time.monotonic() - self._began
        if self._start is None or self._start.modules != modules_loaded():
            done = self._fraction()
            has_moved = done > self._done_at_first
            self._start = _Start(elapsed, done, modules_loaded()) if has_moved else None
        if elapsed < self._due:
            return
        if self._is_bar:
            self._due = elapsed + _BAR_EVERY
            line = self._line(elapsed)[: shutil.get_terminal_size((100, 1)).columns - 1]
            notify("\r" + line.ljust(self._width))
            self._width = len(line)
        else:
            self._due = elapsed + min(elapsed, _MOST_BETWEEN_LINES)
            notify(self._line(elapsed) + "\n")

    def close(self) -> None:
        """Wipe the bar."""
        if self._width:
            notify("\r" + " " * self._width + "\r")

    def _fraction(self) -> float:
        job, total = self._job, 0.0
        for state in self._states:
            paid = state.n_evals / job.budget if job.budget else 0.0
            total += 1.0 if job.finished(state) else min(1.0, max(job.fraction(state), paid))
        return total / len(self._states)

    def _line(self, elapsed: float) -> str:
        from minippl.results.text import counted, duration

        done = self._fraction()
        bar = f" [{'#' * int(done * _CELLS):.<{_CELLS}}]" if self._is_bar else ""
        facts = [counted(sum(state.n_evals for state in self._states), "call"), duration(elapsed)]
        if self._start is not None and done > self._start.done:
            pace = (elapsed - self._start.elapsed) / (done - self._start.done)
            facts.append(f"about {duration(pace * (1 - done))} left")
        return f"{self._job.engine.name}{bar} {int(100 * done)}%, {', '.join(facts)}"


def notify(text: str) -> None:
    """Write to the standard error stream. A closed pipe is no reason to lose a run."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


def _is_watched_live() -> bool:
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    with suppress(ValueError, AttributeError):
        return sys.stderr.isatty()
    return False
