"""A child process that Ctrl-C does not reach, and that ends together with all that it starts."""

from __future__ import annotations

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

_WATCH_SECONDS = 0.25


class ProcessGroup:
    """Runs a command whose standard input and output are pipes. It should call `end_with`."""

    def __init__(self, command: list[str]):
        self.leader: Any = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._job = _WindowsJob(self.leader.pid) if sys.platform == "win32" else None

    def kill(self) -> None:
        """End the command and its own children at once."""
        with suppress(OSError):
            if self._job is None:
                os.killpg(self.leader.pid, signal.SIGKILL)
            else:
                self._job.close()
                self.leader.kill()  # the system may have refused it a place in the job

    def close(self) -> None:
        """Close the pipes, and wait for the command to end."""
        with suppress(OSError), self.leader:
            pass
        if self._job is not None:
            self._job.close()


def end_with(parent: int) -> None:
    """In the command: end the group if `parent` is killed. On Windows the job sees to that."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os.killpg(os.getpid(), signal.SIGKILL)

    if sys.platform != "win32":
        threading.Thread(target=watch, daemon=True).start()


class _JobLimits(ctypes.Structure):
    """Windows' JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("time_limits", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("other_limits", ctypes.c_uint64 * 15),
    )


class _WindowsJob:
    """Its processes end when its handle is closed, as it is when we ourselves are killed."""

    _KILL_ON_JOB_CLOSE = 0x2000
    _EXTENDED_LIMIT_INFORMATION = 9
    _SET_QUOTA_AND_TERMINATE = 0x0101

    def __init__(self, pid: int):
        self._system = system = ctypes.CDLL("kernel32")
        system.CreateJobObjectW.restype = system.OpenProcess.restype = ctypes.c_void_p
        self._handle = job = ctypes.c_void_p(system.CreateJobObjectW(None, None))
        limits = _JobLimits(flags=self._KILL_ON_JOB_CLOSE)
        system.SetInformationJobObject(
            job, self._EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
        )
        process = ctypes.c_void_p(system.OpenProcess(self._SET_QUOTA_AND_TERMINATE, False, pid))
        system.AssignProcessToJobObject(job, process)
        system.CloseHandle(process)

    def close(self) -> None:
        if self._handle:
            self._system.CloseHandle(self._handle)
            self._handle = ctypes.c_void_p()
