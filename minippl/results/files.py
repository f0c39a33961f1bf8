"""Replacing a file in one step, through a writer that must never meet an error.

After a failed write HDF5 keeps a handle that crashes the process when it is closed. So Python does
the writing, and HDF5 hears neither of a full disk nor of Ctrl-C.
"""

from __future__ import annotations

import io
import os
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress

#: Larger writes are draws, which HDF5 never reads back.
_LARGEST_KEPT = 1 << 24


class ShieldedFile(io.RawIOBase):
    """A file whose methods never raise. From the first `failure` on it writes to memory only."""

    def __init__(self, file: io.FileIO):
        self.failure: BaseException | None = None
        self._file, self._position, self._size = file, 0, 0
        self._unwritten: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        whole = rest = memoryview(data).cast("B")
        try:
            self._file.seek(self._position)
            while rest and self.failure is None:
                rest = rest[self._file.write(rest) :]
        except (OSError, ValueError) as error:
            self.fail(error)
        if rest and len(whole) <= _LARGEST_KEPT:
            self._unwritten.append((self._position, bytes(whole)))
        self._position += len(whole)
        self._size = max(self._size, self._position)
        return len(whole)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        out, start = memoryview(buffer).cast("B"), self._position
        out[:] = bytes(len(out))
        try:
            self._file.seek(start)
            self._file.readinto(out)
        except (OSError, ValueError) as error:
            self.fail(error)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(out), offset + len(data))
            if low < high:
                out[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(out)
        return len(out)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except (OSError, ValueError) as error:
            self.fail(error)
        return self._size

    def fail(self, error: BaseException) -> None:
        """Stop writing to the disk. The first reason is the one that is reported."""
        self.failure = self.failure or error


def replace(path: str, write: Callable[[ShieldedFile], None]) -> None:
    """Put what `write` writes at `path`. On any error an earlier file there stays as it was."""
    path = os.path.realpath(path)  # a link stays a link
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError("it is a folder" if os.path.isdir(path) else "it is not an ordinary file")
    partial = os.path.join(os.path.dirname(path), f".minippl-{os.urandom(6).hex()}.partial")
    try:
        with io.FileIO(partial, "x+") as file:
            _write_unheard(write, ShieldedFile(file))
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            os.remove(partial)


def _write_unheard(write: Callable[[ShieldedFile], None], file: ShieldedFile) -> None:
    """Write on another thread, since only the main one is interrupted by signals."""
    finished = threading.Event()

    def work() -> None:
        try:
            write(file)
        except BaseException as error:
            file.fail(error)
        finally:
            finished.set()

    try:
        try:
            threading.Thread(target=work, name="minippl-save").start()
        except RuntimeError:  # Python starts no thread while it shuts down
            work()
        finished.wait()
    except BaseException as interrupt:
        file.fail(interrupt)
        raise
    if file.failure is not None:
        raise file.failure
