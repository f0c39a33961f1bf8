"""Links compiled kernels into this process and calls them."""

from __future__ import annotations

import ctypes
import functools
import os
import struct
import sys
import threading
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from minippl.errors import warn
from minippl.inference.kernels import cache

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_void_p)
_libraries: dict[str, SimpleNamespace] = {}
_lock = threading.Lock()


def load(module: str) -> SimpleNamespace:
    """The `entry` functions of the kernel module of this name, compiled if no cache has them."""
    if module not in _libraries:
        with _lock:
            if module not in _libraries:
                _libraries[module] = _link(_cached_or_built(module))
    return _libraries[module]


def random_state(rng: np.random.Generator) -> np.ndarray:
    """A state for the generator in `random`, seeded from `rng`."""
    return rng.bit_generator.random_raw(4) | np.uint64(1)


class Kernel:
    """One compiled function. A call releases the GIL, and raises what the density raised."""

    def __init__(self, name: str, kinds: list[str], address: int, owner: object):
        self._name, self._owner, self._call = name, owner, _ENTRY(address)
        *self._kinds, result = kinds
        self._result = ctypes.c_double if result == "float" else ctypes.c_int64
        self._arrays = {
            kind: (np.dtype(kind.split(":")[0]), int(kind[-1])) for kind in kinds if ":" in kind
        }
        codes = {"int": "q", "float": "d", "density": "3q"}
        words = (codes.get(kind) or f"{5 + 2 * int(kind[-1])}q" for kind in self._kinds)
        self._pack = struct.Struct("".join(words)).pack

    def __call__(self, *arguments: Any) -> Any:
        words: list[Any] = []
        densities = []
        for kind, value in zip(self._kinds, arguments, strict=True):
            if kind in self._arrays:
                if (value.dtype, value.ndim) != self._arrays[kind] or not value.flags.c_contiguous:
                    raise TypeError(f"{self._name} needs a contiguous array of {kind}: {value!r}")
                # numba's layout of an array; the two zeros say that nothing owns it.
                words += 0, 0, value.size, value.itemsize, value.ctypes.data
                words += value.shape + value.strides
            elif kind == "density":
                words += value.address, value.data or 0, value.workspace or 0
                densities.append(value)
            else:
                words.append(int(value) if kind == "int" else value)
        result = self._result()
        if self._call(self._pack(*words), ctypes.byref(result)):
            for density in densities:
                if density.failure is not None:
                    density.raise_failure()
            raise RuntimeError(f"The kernel {self._name} failed without giving a reason.")
        return result.value


def _cached_or_built(module: str) -> bytes:
    name = cache.file_name(module)
    for place in cache.folders():
        if payload := cache.read(place, name):
            return payload
    folder = cache.writable_folder()
    with cache.exclusive(folder, module):
        if folder and (payload := cache.read(folder, name)):
            return payload
        _announce()
        payload = _build(module)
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


def _build(module: str) -> bytes:
    """Run the builder apart, where the user's numba settings and ours cannot meet."""
    import subprocess

    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    root = os.path.abspath(os.path.join(__file__, *[os.pardir] * 4))
    paths = [path for path in sys.path if isinstance(path, str) and os.path.isabs(path)]
    # The builder optimises the linked whole once, so numba need not optimise each part.
    environment.update(PYTHONPATH=os.pathsep.join([*paths, root]), NUMBA_OPT="0")
    command = [sys.executable, "-P", "-m", "minippl.inference.kernels.builder", module]
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        reason = done.stderr.decode(errors="replace")
        raise RuntimeError(f"Compiling the kernels of {module!r} failed:\n{reason}")
    return bytes.fromhex(done.stdout.split()[-1].decode())


def _link(payload: bytes) -> SimpleNamespace:
    header, _, code = payload.partition(b"\0")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    kernels = {}
    for line in header.decode().splitlines():
        name, *kinds = line.split()
        kernels[name] = Kernel(name, kinds, engine.get_function_address(f"entry_{name}"), engine)
    return SimpleNamespace(**kernels)
