"""Keeping BLAS to one thread while chains run.

Its threads would fight the chains for the cores, and its rounding depends on how many there are.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
# The setting is the process's, so the first run to begin changes it and the last restores it.
_runs = 0
_limit = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit every BLAS library that has been loaded."""
    global _runs
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _runs:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limit.close()
