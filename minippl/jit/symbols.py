"""The outside functions that an object file calls, and where the C library has them."""

from __future__ import annotations

import ctypes
import functools
import struct
import sys

_ELF, _MACH_O = b"\x7fELF", b"\xcf\xfa\xed\xfe"
#: The number by which each format marks its table of symbols.
_TABLE_OF_SYMBOLS = 2
#: The linker makes this one itself.
_OFFSET_TABLE = "_GLOBAL_OFFSET_TABLE_"


def needed_by(code: bytes) -> set[str]:
    """The names, as C spells them, that an object file leaves to the linker.

    LLVM adds some of its own, such as ``sincos`` for a sine and a cosine, so its input cannot tell.
    It emits Mach-O for macOS, and ELF for Linux and Windows alike.
    """
    if code.startswith(_MACH_O):
        return {name.removeprefix("_") for name in _undefined_in_mach_o(code)}
    if code.startswith(_ELF):
        return set(_undefined_in_elf(code)) - {"", _OFFSET_TABLE}
    raise RuntimeError(f"minippl cannot link an object file that begins with {code[:4]!r}.")


def _undefined_in_elf(code: bytes) -> list[str]:
    start, size, count = struct.unpack_from("<40xQ10xHH", code)
    sections = [struct.unpack_from("<4xI16xQQI", code, start + k * size) for k in range(count)]
    _, table, length, link = next(x for x in sections if x[0] == _TABLE_OF_SYMBOLS)
    names = sections[link][1]
    symbols = struct.iter_unpack("<I2xH16x", code[table : table + length])
    return [_text_at(code, names + name) for name, section in symbols if not section]


def _undefined_in_mach_o(code: bytes) -> list[str]:
    header = struct.Struct("<16xI12x")
    (commands,), at = header.unpack_from(code), header.size
    for _ in range(commands):
        command, size, table, count, names = struct.unpack_from("<5I", code, at)
        if command == _TABLE_OF_SYMBOLS:
            symbol = struct.Struct("<IxB10x")
            symbols = symbol.iter_unpack(code[table : table + count * symbol.size])
            return [_text_at(code, names + name) for name, section in symbols if not section]
        at += size
    return []


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(b"\0", start)].decode()


@functools.cache
def in_c_library(name: str) -> int | None:
    """The address of a function of the C library that Python uses, or of the system's."""
    # Windows has an older C library too, which rounds differently and which LLVM may find first.
    libraries = ("ucrtbase", "kernel32", "ntdll") if sys.platform == "win32" else (None,)
    for library in libraries:
        if function := getattr(ctypes.CDLL(library), name, None):
            return ctypes.cast(function, ctypes.c_void_p).value
    return None
