"""From LLVM text or object code to functions in this process."""

from __future__ import annotations

import functools
import threading

import llvmlite.binding as llvm

from minippl.jit.host import host_machine, host_target
from minippl.jit.symbols import in_c_library, needed_by

_lock = threading.Lock()
# One code generator serves every module, since setting one up is slow.
_shared_machine = functools.cache(host_machine)


def object_code(text: str) -> bytes:
    """The object file for a module of LLVM text, which is compiled as it stands."""
    with _lock:
        machine = _shared_machine()
        # Types and constants are freed only with their context, so each module has its own.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = host_target().triple, str(machine.target_data)
            return machine.emit_object(module)


def provide(name: str, address: int) -> None:
    """Make a function that is not the C library's known to the linker."""
    llvm.add_symbol(name, address)


def _bind(names: set[str]) -> None:
    """Settle each name now: LLVM's own search varies on Windows, and ends the process if it fails.

    It is done for every object, since numba binds some of the same names when it is imported.
    """
    for name in names:
        address = in_c_library(name) or llvm.address_of_symbol(name)
        if not address:
            raise RuntimeError(f"Compiled code calls {name}, which this system's C library lacks.")
        llvm.add_symbol(name, address)


class MachineCode:
    """A linked object file. Its addresses are valid for as long as this object lives."""

    def __init__(self, code: bytes):
        with _lock:
            _bind(needed_by(code))
            # This engine only loads the code, and so holds a few kilobytes and not a megabyte.
            machine = host_target().create_target_machine(opt=0, jit=True)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Of the function of this name."""
        return self._engine.get_function_address(name)
