"""Compiles a kernel module in this process, with nothing but numba's documented interface.

The functions have the C signatures that the builder gives them, so the loader calls both alike.
Nothing is kept, so every process pays for the compilation.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from minippl.jit.dialect import DOUBLES, Export, Intrinsic, exports
from minippl.jit.kinds import Signature, array_of, hints_of, kind_of, word_codes

# The words of an array that hold its address and the start of its shape.
_ADDRESS, _SHAPE = 4, 5
_WRAPPER = """
def wrapper({parameters}):
    ints, floats = carray(words, {count}, np.int64), carray(words, {count}, np.float64)
    try:
        {call}
    except Exception:
        return 1
    return 0
"""


class PlainCode:
    """A module's entries and densities. Their addresses are valid while this object lives."""

    def __init__(self, package: str, name: str):
        if numba.config.DISABLE_JIT:
            raise RuntimeError("numba is switched off by NUMBA_DISABLE_JIT.")
        self.signatures: dict[str, Signature] = {}
        self._wrappers = {}
        for export in exports(import_module(f"{package}.{name}")):
            self.signatures[export.name] = export.signature
            self._wrappers[f"entry_{export.name}"] = _c_function(export)

    def address(self, name: str) -> int:
        """Of the function of this name."""
        return self._wrappers[name].address


@intrinsic
def _pointer(_typing: object, address: types.Type) -> Intrinsic:
    def generate(
        context: Any, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def _c_function(export: Export) -> Any:
    scope = {"function": export.function, "carray": numba.carray, "np": np, "pointer": _pointer}
    arguments, count = _read_all(export.hints, 0, scope)
    result = export.signature.result
    if result == "density":
        parameters, call = "words, workspace, x, out", f"function({arguments} x, out)"
        prototype = types.int32(types.voidptr, types.voidptr, DOUBLES, DOUBLES)
    else:
        parameters, call = "words, result", f"function({arguments})"
        prototype = types.int32(types.voidptr, types.voidptr)
        if result != "NoneType":
            dtype = "float64" if result == "float" else "int64"
            call = f"carray(result, 1, np.{dtype})[0] = {call}"
    exec(_WRAPPER.format(parameters=parameters, count=count, call=call), scope)
    return numba.cfunc(prototype)(scope["wrapper"])


def _read_all(hints: list[Any], start: int, scope: dict[str, Any]) -> tuple[str, int]:
    """Python text for values that lie in turn from word `start` on, and the word after them."""
    text = ""
    for hint in hints:
        text += _read(hint, start, scope) + ", "
        start += len(word_codes(kind_of(hint)))
    return text, start


def _read(hint: Any, at: int, scope: dict[str, Any]) -> str:
    kind, name = kind_of(hint), f"type_{len(scope)}"
    if isinstance(kind, dict):
        scope[name] = hint
        fields, _ = _read_all(list(hints_of(hint).values()), at, scope)
        return f"{name}({fields})"
    if array := array_of(kind):
        dtype, ndim = array
        shape = "".join(f"ints[{at + _SHAPE + axis}], " for axis in range(ndim))
        return f"carray(pointer(ints[{at + _ADDRESS}]), ({shape}), np.{dtype})"
    return {
        "int": f"ints[{at}]",
        "bool": f"ints[{at}] != 0",
        "float": f"floats[{at}]",
        "density": f"(ints[{at}], ints[{at + 1}], ints[{at + 2}])",
    }[kind]
