"""Refusing work that cannot fit in memory, before the operating system kills the process."""

from __future__ import annotations

import ctypes
import functools
import math
import os
from contextlib import suppress

from minippl.errors import ModelError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS = 2**27


def memory_limit() -> float:
    """The bytes that this process may have: the machine's, or fewer under ``ulimit``."""
    limits = [_machine_memory()]
    with suppress(ImportError):  # Windows has no such limits
        import resource

        soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [size for size in soft if size != resource.RLIM_INFINITY]
    return min(limits)


@functools.cache
def _machine_memory() -> float:
    """The bytes that this machine or container has, or infinity if it will not tell."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)


def release_free_memory() -> None:
    """Hand back what has been freed. GNU's allocator keeps it if anything above is still in use."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_memory(
    size: float,
    what: str,
    remedy: str = "Look for shapes that broadcast by mistake, such as (n, 1) with (n,).",
) -> None:
    """Raise `ModelError` if `size` bytes cannot fit. `what` is the subject of "would take"."""
    if size > _ALWAYS_FITS and size > memory_limit():
        raise ModelError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and there are "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
