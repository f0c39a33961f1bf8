"""Where compiled kernels are kept, and what their names depend on."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from typing import BinaryIO

import llvmlite

from minippl.jit.host import host
from minippl.jit.sources import sources

_FORMAT = b"minippl kernels 2\n"
_HERE = os.path.dirname(__file__)


def file_name(package: str, module: str) -> str:
    """A name that changes with the sources, the compilers and the processor."""
    from hashlib import sha256

    texts = sorted(sources(package, module).items())
    parts = texts, llvmlite.__version__, sys.version_info[:2], host()
    return f"{module}-{sha256(repr(parts).encode() + _numba_release()).hexdigest()[:24]}.kernels"


def _numba_release() -> bytes:
    # Importing numba, or importlib.metadata, would cost more than the rest of a small fit.
    spec = find_spec("numba")
    folder = os.path.dirname(spec.origin) if spec and spec.origin else ""
    try:
        with open(os.path.join(folder, "_version.py"), "rb") as file:
            return file.read()
    except OSError:
        return b""


def folders() -> Iterator[str]:
    """The places to look in, best first. The later ones serve a read-only home or install."""
    if chosen := os.environ.get("MINIPPL_CACHE_DIR"):
        yield chosen
    else:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        base = base or os.path.expanduser(os.path.join("~", ".cache"))
        if os.path.isabs(base):
            yield os.path.join(base, "minippl")
        yield os.path.join(_HERE, "__pycache__")
    if hasattr(os, "getuid"):
        import tempfile

        # Others can write to the temporary folder, and these files are code that we run.
        with contextlib.suppress(OSError):
            shared = os.path.join(tempfile.gettempdir(), f"minippl-{os.getuid()}")
            if _is_private(shared):
                yield shared


def _is_private(folder: str) -> bool:
    os.makedirs(folder, mode=0o700, exist_ok=True)
    status = os.lstat(folder)
    return status.st_uid == os.getuid() and not status.st_mode & 0o077


def writable_folder() -> str | None:
    """The first of `folders` that takes new files."""
    for folder in folders():
        with contextlib.suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            # Only trying tells: on Windows, `os.access` calls every folder writable.
            with _scratch_file(folder):
                return folder
    return None


def read(folder: str, name: str) -> bytes | None:
    """What `write` stored, or None if it is missing or damaged."""
    try:
        with open(os.path.join(folder, name), "rb") as file:
            content = file.read()
    except OSError:
        return None
    payload = content[len(_FORMAT) + 4 :]
    return payload if content == _sealed(payload) else None


def write(folder: str, name: str, payload: bytes) -> None:
    """Store a file in one step, so that no reader meets half of it."""
    with _scratch_file(folder) as file:
        file.write(_sealed(payload))
        file.close()
        os.replace(file.name, os.path.join(folder, name))


@contextlib.contextmanager
def _scratch_file(folder: str) -> Iterator[BinaryIO]:
    path = os.path.join(folder, f"{os.urandom(6).hex()}.partial")
    try:
        with open(path, "wb") as file:
            yield file
    finally:
        with contextlib.suppress(OSError):
            os.remove(path)


def _sealed(payload: bytes) -> bytes:
    return _FORMAT + zlib.crc32(payload).to_bytes(4, "little") + payload


@contextlib.contextmanager
def exclusive(folder: str | None, module: str) -> Iterator[None]:
    """Make other processes wait for this one's build. Without locks they merely repeat it."""
    with contextlib.ExitStack() as stack:
        if folder is not None:
            with contextlib.suppress(OSError):
                _lock(stack.enter_context(open(os.path.join(folder, f"{module}.lock"), "ab")))
        yield


def _lock(file: BinaryIO) -> None:
    """Wait for a lock, which lasts until the file is closed or its process ends."""
    if sys.platform == "win32":
        import msvcrt

        while True:
            try:
                return msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
            except OSError as error:
                if error.errno != errno.EDEADLK:  # which only says that ten seconds have passed
                    raise
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)
