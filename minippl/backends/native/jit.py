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
def _host() -> tuple[Any, Any]:
    """The kind of target, and the one machine that makes all code: setting it up is slow."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform can tell
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target, target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)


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
        target, machine = _host()
        # Types and constants are freed only with their context, so each module has its own.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            code = llvm.ObjectFileRef.from_data(machine.emit_object(module))
        # This engine only loads the code, and so holds a few kilobytes and not a megabyte.
        loader = target.create_target_machine(opt=0, jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), loader)
        self._engine.add_object_file(code)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


_compile = functools.lru_cache(_KEPT_MODULES)(MachineCode)


def compile_module(module: Module) -> MachineCode:
    """The code for `module`. The same model with new data of the same shapes compiles nothing."""
    with _lock:
        _host()
        for name, arity in module.externals.items():
            _link(name, arity)
        return _compile(module.text())
