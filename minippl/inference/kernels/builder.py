"""Compiles one kernel module to object code, as ``python -m ...builder module``.

The output, in hexadecimal, is a line per entry (its name, its arguments' kinds and its result's),
a zero byte and the object file. Each entry becomes ``status entry_name(words, result)``, where
`words` holds its arguments in eight bytes each.
"""

from __future__ import annotations

import gc
import sys
from importlib import import_module
from typing import Any, get_args, get_type_hints

import llvmlite.binding as llvm

from minippl.inference.kernels.cache import host, sources

_NEWEST_KNOWN_NUMBA = (0, 68)
# All that the object code may leave for the loader to find: the C library's.
_C_LIBRARY = {
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow", "lgamma", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "hypot"),
    *("sqrt", "floor", "ceil", "rint", "fmod", "ldexp", "memcpy", "memmove", "memset"),
}


def build(name: str) -> bytes:
    """The header and object code of the kernel module of this name."""
    source = import_module(f"{__package__}.{name}")
    loaded = {key.rpartition(".")[2] for key in sys.modules if key.startswith(f"{__package__}.")}
    if unseen := loaded - {"loader", *sources(name)}:
        raise ImportError(f"Import {unseen} as `from {__package__}.name import ...`.")
    defers = _defer_code_generation()
    module, header, linked = llvm.parse_assembly(""), [], set()
    for entry, function in vars(source).items():
        if getattr(function, "is_entry", False):
            kinds = _kinds(function.py_func)
            header.append(" ".join([entry, *kinds]))
            library, wrapped = _compile(entry, function, kinds)
            module.link_in(wrapped)
            linked.add(library)
            pending = list(library._linking_libraries) if defers else []
            while pending:
                if (callee := pending.pop()) not in linked:
                    linked.add(callee)
                    module.link_in(llvm.parse_assembly(callee.get_llvm_str()))
                    pending += callee._linking_libraries
    return "\n".join(header).encode() + b"\0" + _object_code(module)


def _defer_code_generation() -> bool:
    """Stop numba from linking and compiling every function with all that it calls.

    Nothing is run in this process, and that work would be a third of its time. It reaches into
    numba, so it is done only for the releases that it is known to suit.
    """
    import numba
    from numba.core.codegen import CPUCodeLibrary, JITCPUCodegen

    if numba.version_info.short > _NEWEST_KNOWN_NUMBA:
        return False
    CPUCodeLibrary.finalize = lambda library: setattr(library, "_finalized", True)
    CPUCodeLibrary._optimize_functions = JITCPUCodegen.set_env = lambda *_: None
    return True


def _kinds(function: Any) -> list[str]:
    hints = get_type_hints(function, include_extras=True).values()
    return [get_args(hint)[-1] if get_args(hint) else hint.__name__ for hint in hints]


def _numba_type(kind: str) -> Any:
    from numba import types

    if ":" in kind:
        dtype, ndim = kind.split(":")
        return types.Array(getattr(types, dtype), int(ndim), "C")
    scalars = {"int": types.int64, "float": types.float64, "NoneType": types.none}
    return types.UniTuple(types.int64, 3) if kind == "density" else scalars[kind]


def _compile(entry: str, function: Any, kinds: list[str]) -> tuple[Any, llvm.ModuleRef]:
    """numba's library for an entry, and its module with the wrapper that the loader calls."""
    *arguments, result = map(_numba_type, kinds)
    function.compile(result(*arguments))
    compiled = function.overloads[tuple(arguments)]
    text, symbol = compiled.library.get_llvm_str(), compiled.fndesc.llvm_func_name
    # numba's first two parameters receive the result and a description of any exception.
    parameters = list(llvm.parse_assembly(text).get_function(symbol).arguments)[2:]
    lines = [f"define i32 @entry_{entry}(ptr %words, ptr %result) {{", "%raised = alloca ptr"]
    passed = ["ptr %result", "ptr %raised"]
    for i, parameter in enumerate(parameters):
        lines.append(f"%at{i} = getelementptr i64, ptr %words, i64 {i}")
        lines.append(f"%word{i} = load {parameter.type}, ptr %at{i}, align 1")
        passed.append(f"{parameter.type} %word{i}")
    lines.append(f'%status = call i32 @"{symbol}"({", ".join(passed)})')
    # It returns 0, or -2 for a result of None, when all is well.
    lines += ["%none = icmp eq i32 %status, -2", "%failed = select i1 %none, i32 0, i32 %status"]
    return compiled.library, llvm.parse_assembly("\n".join([text, *lines, "ret i32 %failed", "}"]))


def _object_code(module: llvm.ModuleRef) -> bytes:
    triple, cpu, features = host()
    # The choices that numba makes for code that MCJIT is to link.
    reloc = "static" if triple.startswith("x86") else "pic" if "ppc" in triple else "default"
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu, features, opt=2, reloc=reloc, codemodel="jitdefault", jit=True
    )
    module.triple, module.data_layout = triple, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith("entry_"):
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.loop_unrolling = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    needed = {function.name for function in module.functions if function.is_declaration}
    if foreign := {name for name in needed - _C_LIBRARY if not name.startswith("llvm.")}:
        raise RuntimeError(f"Kernels cannot call {sorted(foreign)}, which only numba provides.")
    return machine.emit_object(module)


if __name__ == "__main__":
    gc.disable()  # The process is short, and collecting would take a fifth of its time.
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would import it for BLAS
    print("\n" + build(sys.argv[1]).hex())
