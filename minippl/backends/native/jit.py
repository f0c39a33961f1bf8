"""From IR text to machine code in this process."""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm

from minippl.backends.native.ir import Module
from minippl.errors import ModelError

_SCIPY_MODULES = {
    "scipy": "scipy.special.cython_special",
    "blas": "scipy.linalg.cython_blas",
    "lapack": "scipy.linalg.cython_lapack",
}
_KEPT_MODULES = 64
_lock = threading.Lock()


@functools.cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform can tell
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


def _capsule_signature(capsule: Any) -> bytes:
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
def _link(name: str, arity: int) -> None:
    """Make a symbol known. One that is left unresolved would crash the process."""
    library, _, own = name.rpartition(".")
    if library:
        llvm.add_symbol(name, _scipy_address(library, own, arity))
    elif not llvm.address_of_symbol(name):
        maths = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        llvm.add_symbol(name, ctypes.cast(getattr(maths, name), ctypes.c_void_p).value)


class MachineCode:
    """A compiled module. Its addresses are valid for as long as this object lives."""

    def __init__(self, text: str):
        target, cpu, features = _host()
        # Types and constants are freed only with their context, so each module has its own.
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        machine = target.create_target_machine(cpu, features, opt=2, jit=True)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)

    def __del__(self) -> None:
        # The engine must go before the context that holds its module.
        if hasattr(self, "_engine"):
            self._engine.close()


_compile = functools.lru_cache(_KEPT_MODULES)(MachineCode)


def compile_module(module: Module) -> MachineCode:
    """The code for `module`. The same model with new data of the same shapes compiles nothing."""
    with _lock:
        _host()
        for name, arity in module.externals.items():
            _link(name, arity)
        return _compile(module.text())
