"""The memory and the cores that this process may use, and refusing work that cannot fit."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress

from minippl.errors import ModelError

_ALWAYS_FITS = 2**27
#: Linux lists a process's control groups in the first, and keeps their limits under the second.
_MEMBERSHIPS, _CONTROL_GROUPS = "/proc/self/cgroup", "/sys/fs/cgroup"
#: The cores that a job was granted by Slurm, PBS, Grid Engine or LSF, which may not enforce them.
_GRANTED_CORES = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
    *("NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC"),
)


def available_cores() -> int:
    """The cores that this process may use: the machine's, or fewer in a container or a job."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota(), *map(_granted, _GRANTED_CORES)))


def memory_limit() -> float:
    """The bytes that this process may have: the machine's, or fewer in a container or a job."""
    by_cores = _granted("SLURM_MEM_PER_CPU") * _granted("SLURM_CPUS_ON_NODE")
    limits = [_machine_memory(), 2**20 * min(_granted("SLURM_MEM_PER_NODE"), by_cores)]
    if sys.platform != "win32":
        import resource

        soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [size for size in soft if size != resource.RLIM_INFINITY]
    return min(limits)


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


def release_free_memory() -> None:
    """Hand back what has been freed. GNU's allocator keeps it if anything above is still in use."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _as_limit(text: str) -> float:
    """A positive whole number. Anything else, such as "max", 0 or -1, sets no limit."""
    return (int(text) or math.inf) if text.isdecimal() else math.inf


def _granted(variable: str) -> float:
    return _as_limit(os.environ.get(variable, ""))


@functools.cache
def _cpu_quota() -> float:
    """How many cores' time the control groups allow, in either of their two versions."""
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        words = _words(group, "cpu.max") or _words(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2:
            quotas.append(_as_limit(words[0]) / int(words[1]))
    return min(quotas)


@functools.cache
def _machine_memory() -> float:
    """The bytes that this machine or container has, or infinity if it will not tell."""
    limits = [_physical_memory()]
    for group in _control_groups("memory"):
        limits += map(_as_limit, _words(group, "memory.max", "memory.limit_in_bytes"))
    return min(limits)


def _control_groups(controller: str) -> Iterator[str]:
    """The folder of this process's group, and of each group around it, whose limits hold too."""
    for line in _text(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        # Version 1 has a tree for each controller, and version 2 has one that names none.
        if not controllers or controller in controllers.split(","):
            tree = os.path.join(_CONTROL_GROUPS, controller) if controllers else _CONTROL_GROUPS
            steps = path.split("/")
            yield from (os.path.join(tree, *steps[:depth]) for depth in range(len(steps), 0, -1))


def _words(folder: str, *names: str) -> list[str]:
    return [word for name in names for word in _text(os.path.join(folder, name)).split()]


def _text(path: str) -> str:
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read()
    return ""


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
        ctypes.CDLL("kernel32").GlobalMemoryStatusEx(ctypes.byref(status))
        return status.physical or math.inf
    with suppress(ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf
