"""Keeping BLAS to one thread while chains run.

Its threads would fight the chains for the cores, and its rounding depends on how many there are.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The setting is the process's, so the first run to begin changes it and the last restores it.
_runs = 0
_limit = ExitStack()


@functools.lru_cache(1)
def _libraries(_modules: int) -> ThreadpoolController:
    """The search takes as long as a small fit, and only a new module can bring a new library."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit every BLAS library that has been loaded."""
    global _runs
    with _lock:
        if not _runs:
            _limit.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limit.close()
