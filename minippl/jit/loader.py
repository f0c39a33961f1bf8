"""Gets a kernel module's machine code: from the cache, the builder or, failing both, numba."""

from __future__ import annotations

import functools
import json
import os
import sys
import threading
from types import SimpleNamespace
from typing import TYPE_CHECKING

from minippl.errors import warn
from minippl.jit import cache
from minippl.jit.calling import Entry, UnboundDensity
from minippl.jit.kinds import Signature
from minippl.jit.linking import MachineCode

if TYPE_CHECKING:
    from minippl.jit.fallback import PlainCode

_libraries: dict[tuple[str, str], SimpleNamespace] = {}
_lock = threading.Lock()


class BuildError(RuntimeError):
    """The builder failed, though the kernels may be sound."""


def load(package: str, module: str) -> SimpleNamespace:
    """The entries and densities of a kernel module in a package that has been imported."""
    key = package, module
    if key not in _libraries:
        with _lock:
            if key not in _libraries:
                _libraries[key] = _library(package, module)
    return _libraries[key]


def modules_loaded() -> int:
    """How many modules this process has loaded. Each may have taken seconds to compile."""
    return len(_libraries)


def _library(package: str, module: str) -> SimpleNamespace:
    code: MachineCode | PlainCode
    try:
        header, _, object_file = _cached_or_built(package, module).partition(b"\0")
    except BuildError as error:
        code = _plain_code(package, module, error)
        signatures = code.signatures
    else:
        code = MachineCode(object_file)
        signatures = {name: Signature(*parts) for name, parts in json.loads(header).items()}
    functions = {}
    for name, signature in signatures.items():
        wrap = UnboundDensity if signature.result == "density" else Entry
        functions[name] = wrap(name, signature, code.address(f"entry_{name}"), code)
    return SimpleNamespace(**functions)


def _cached_or_built(package: str, module: str) -> bytes:
    name = cache.file_name(package, module)
    for place in cache.folders():
        if payload := cache.read(place, name):
            return payload
    folder = cache.writable_folder()
    with cache.exclusive(folder, module):
        if folder and (payload := cache.read(folder, name)):
            return payload
        _announce()
        payload = _build(package, module)
        try:
            if folder is None:
                raise OSError("no cache folder is writable")
            cache.write(folder, name, payload)
        except OSError as error:
            warn(
                f"The compiled samplers could not be saved ({error}), so the next run will "
                "compile them again. Set MINIPPL_CACHE_DIR to a folder that you can write to."
            )
    return payload


@functools.cache
def _announce() -> None:
    print("minippl: compiling the samplers. Later runs reuse them.", file=sys.stderr, flush=True)


def _build(package: str, module: str) -> bytes:
    """Run the builder apart, where the user's numba settings and ours cannot meet."""
    import subprocess

    from minippl.jit.builder import BAD_SOURCE

    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    here = os.path.dirname(os.path.abspath(__file__))
    paths = [path for path in sys.path if isinstance(path, str) and os.path.isabs(path)]
    paths.append(os.path.dirname(os.path.dirname(here)))
    # The builder optimises the linked whole once, so numba need not optimise each part.
    environment.update(PYTHONPATH=os.pathsep.join(paths), NUMBA_OPT="0")
    command = [sys.executable or "", "-P", "-m", "minippl.jit.builder", package, module]
    try:
        # Not in the user's folder, from which numba would read a file of settings.
        done = subprocess.run(
            command, cwd=here, env=environment, stdin=subprocess.DEVNULL, capture_output=True
        )
    except OSError as error:
        raise BuildError(f"Python could not be started: {error}") from error
    reason = done.stderr.decode(errors="replace").strip()
    if done.returncode == BAD_SOURCE:
        raise RuntimeError(f"Compiling the kernels of {module!r} failed:\n{reason}")
    if done.returncode:
        raise BuildError(reason or f"exit status {done.returncode}")
    return bytes.fromhex(done.stdout.split()[-1].decode())


def _plain_code(package: str, module: str, error: BuildError) -> PlainCode:
    try:
        from minippl.jit.fallback import PlainCode

        code = PlainCode(package, module)
    except Exception as second:
        raise RuntimeError(
            f"Compiling the kernels of {module!r} failed:\n{error}\n"
            f"numba's own njit failed too: {second}"
        ) from second
    print(
        f"minippl: the kernels of {module!r} could not be built for the cache "
        f"({str(error).splitlines()[-1]}), so numba's njit compiled them. The results are as "
        "valid, but every run will start slowly. An older numba or a newer minippl may mend it.",
        file=sys.stderr,
        flush=True,
    )
    return code
