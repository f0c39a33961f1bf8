"""Compiles a model's module, with the SciPy functions that it calls."""

from __future__ import annotations

import ctypes
import functools
import threading
from importlib import import_module

from minippl.errors import ModelError
from minippl.jit.ir import Module
from minippl.jit.linking import MachineCode, object_code, provide

_SCIPY_MODULES = {
    "scipy": "scipy.special.cython_special",
    "blas": "scipy.linalg.cython_blas",
    "lapack": "scipy.linalg.cython_lapack",
}
_KEPT_MODULES = 64
_lock = threading.Lock()


def _capsule_signature(capsule: object) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _scipy_address(library: str, name: str, arity: int) -> int:
    exported = import_module(_SCIPY_MODULES[library]).__pyx_capi__
    signature = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in exported.items():
        # A function that takes several types is exported once for each, under a numbered prefix.
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            own = _capsule_signature(capsule)
            if library != "scipy" or own == signature:
                prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
                return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, own)
    raise ModelError(f"This version of SciPy offers no compiled {name}. Use backend='autograd'.")


@functools.cache
def _provide(name: str, arity: int) -> None:
    library, _, own = name.rpartition(".")
    if library:
        provide(name, _scipy_address(library, own, arity))


@functools.lru_cache(_KEPT_MODULES)
def _compile(text: str) -> MachineCode:
    return MachineCode(object_code(text))


def compile_module(module: Module) -> MachineCode:
    """The code for `module`. The same model with new data of the same shapes compiles nothing."""
    with _lock:
        for name, arity in module.externals.items():
            _provide(name, arity)
        return _compile(module.text())
