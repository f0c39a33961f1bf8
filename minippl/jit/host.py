"""What LLVM knows of this machine."""

from __future__ import annotations

import functools
from typing import NamedTuple

import llvmlite.binding as llvm


class Host(NamedTuple):
    """All that machine code depends on."""

    triple: str
    cpu: str
    features: str


@functools.cache
def host() -> Host:
    """This machine's LLVM triple, processor and instruction sets."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        features = ""
    return Host(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def vector_registers() -> tuple[int, int]:
    """How many vector registers there are, and how many doubles each holds."""
    if _has("avx512f"):
        return 32, 8
    if _has("avx"):
        return 16, 4
    return 16 if _is_x86() else 32, 2


def has_fused_multiply_add() -> bool:
    """Without the instruction, the C library takes hundreds of cycles to imitate it."""
    return _has("fma") or not _is_x86()


def _is_x86() -> bool:
    return host().triple.startswith("x86")


def _has(feature: str) -> bool:
    return f"+{feature}" in host().features.split(",")


@functools.cache
def host_target() -> llvm.Target:
    """LLVM's back end for this machine, ready to emit code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(host().triple)


def host_machine(reloc: str = "default") -> llvm.TargetMachine:
    """A new code generator that uses all of this processor's instructions."""
    _, cpu, features = host()
    return host_target().create_target_machine(cpu, features, opt=2, reloc=reloc, jit=True)
