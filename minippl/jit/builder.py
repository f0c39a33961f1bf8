"""Compiles one kernel module to object code, as ``python -m minippl.jit.builder package module``.

The output, in hexadecimal, is the signatures in JSON, a zero byte and the object file. An entry
becomes ``status entry_name(words, result)``, where `words` holds its arguments in eight bytes
each, and a density becomes ``status entry_name(words, workspace, x, out)``.

All that relies on numba's internals is here, so that `fallback` works when they change.
"""

from __future__ import annotations

import gc
import json
import math
import sys
import traceback
from importlib import import_module
from typing import TYPE_CHECKING, Any

import llvmlite.binding as llvm

from minippl.jit.host import host, host_machine
from minippl.jit.sources import sources

if TYPE_CHECKING:
    from minippl.jit.dialect import Export

#: The exit status for a mistake in the kernels themselves, which no other compiler would mend.
BAD_SOURCE = 3
_NEWEST_KNOWN_NUMBA = (0, 68)
#: All that the object code may leave for the loader to find: the C library's.
C_LIBRARY = frozenset(
    "exp exp2 expm1 log log2 log10 log1p pow lgamma erf erfc sin cos tan asin acos atan atan2 "
    "sinh cosh tanh hypot sqrt floor ceil rint fmod ldexp memcpy memmove memset".split()
)
_FAST_OPTIONS = {
    "_nrt": False,
    # Sums may be reordered so that they vectorise; NaN and infinities keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


def build(package: str, name: str) -> bytes:
    """The signatures and object code of a kernel module."""
    from minippl.jit import dialect

    dialect.OPTIONS.update(_FAST_OPTIONS)
    _keep_isfinite_exact()
    defers = _numba_is_known()
    if defers:
        _skip_needless_work()
    source = import_module(f"{package}.{name}")
    _check_that_the_cache_sees_all(package, name)
    module, signatures, linked = llvm.parse_assembly(""), {}, set()
    for export in dialect.exports(source):
        signatures[export.name] = export.signature
        compiled = export.function.overloads[export.argument_types]
        module.link_in(_wrapped(export, compiled))
        linked.add(compiled.library)
        pending = list(compiled.library._linking_libraries) if defers else []
        while pending:
            if (callee := pending.pop()) not in linked:
                linked.add(callee)
                module.link_in(llvm.parse_assembly(callee.get_llvm_str()))
                pending += callee._linking_libraries
    return json.dumps(signatures).encode() + b"\0" + _object_code(module)


def _numba_is_known() -> bool:
    import numba

    return numba.version_info.short <= _NEWEST_KNOWN_NUMBA


def _keep_isfinite_exact() -> None:
    """numba tests x - x, which reordering turns into 0."""
    from numba import types
    from numba.extending import lower_builtin

    @lower_builtin(math.isfinite, types.float64)
    def is_finite(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        below, above = (builder.fcmp_ordered("!=", x, x.type(end)) for end in (math.inf, -math.inf))
        return builder.and_(below, above)


def _skip_needless_work() -> None:
    """Patch numba, in the releases that this is known to suit, so that it compiles sooner."""
    from numba import types
    from numba.core.codegen import CPUCodeLibrary, JITCPUCodegen
    from numba.core.registry import CPUDispatcher

    # Nothing is run in this process, so no function need be linked with all that it calls.
    CPUCodeLibrary.finalize = lambda library: setattr(library, "_finalized", True)
    CPUCodeLibrary._optimize_functions = JITCPUCodegen.set_env = lambda *_: None
    # Nor need a kernel be compiled again for each constant that it is called with.
    resolve = CPUDispatcher.get_call_template

    def without_constants(function: Any, kinds: Any, named: Any) -> Any:
        if not function.py_func.__module__.startswith("numba"):
            kinds = tuple(map(types.unliteral, kinds))
        return resolve(function, kinds, named)

    CPUDispatcher.get_call_template = without_constants


def _check_that_the_cache_sees_all(package: str, name: str) -> None:
    loaded = {
        key
        for key, module in sys.modules.items()
        if key.startswith(f"{package}.") and not hasattr(module, "__path__")
    }
    if unseen := loaded - set(sources(package, name)):
        raise ImportError(f"Import {unseen} as `from {package}.name import ...`.")


def _wrapped(export: Export, compiled: Any) -> llvm.ModuleRef:
    """numba's module for an entry or a density, with the wrapper that the loader calls."""
    text, symbol = compiled.library.get_llvm_str(), compiled.fndesc.llvm_func_name
    # numba's first two parameters receive the result and a description of any exception.
    parameters = list(llvm.parse_assembly(text).get_function(symbol).arguments)[2:]
    if export.signature.result == "density":
        parameters, pointers = parameters[:-2], ["ptr %x", "ptr %out"]
        lines = [
            f"define i32 @entry_{export.name}(ptr %words, ptr %workspace, ptr %x, ptr %out) {{",
            "%result = alloca ptr",
        ]
    else:
        pointers, lines = [], [f"define i32 @entry_{export.name}(ptr %words, ptr %result) {{"]
    lines.append("%raised = alloca ptr")
    passed = ["ptr %result", "ptr %raised"]
    for i, parameter in enumerate(parameters):
        lines.append(f"%at{i} = getelementptr i64, ptr %words, i64 {i}")
        lines.append(f"%word{i} = load {parameter.type}, ptr %at{i}, align 1")
        passed.append(f"{parameter.type} %word{i}")
    lines.append(f'%status = call i32 @"{symbol}"({", ".join(passed + pointers)})')
    # It returns 0, or -2 for a result of None, when all is well.
    lines += ["%none = icmp eq i32 %status, -2", "%failed = select i1 %none, i32 0, i32 %status"]
    return llvm.parse_assembly("\n".join([text, *lines, "ret i32 %failed", "}"]))


def _object_code(module: llvm.ModuleRef) -> bytes:
    triple = host().triple
    # The choices that numba makes for code that MCJIT is to link.
    reloc = "static" if triple.startswith("x86") else "pic" if "ppc" in triple else "default"
    machine = host_machine(reloc)
    module.triple, module.data_layout = triple, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith("entry_"):
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.loop_unrolling = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    needed = {function.name for function in module.functions if function.is_declaration}
    if foreign := {name for name in needed - C_LIBRARY if not name.startswith("llvm.")}:
        raise ImportError(f"Kernels cannot call {sorted(foreign)}, which only numba provides.")
    return machine.emit_object(module)


def _main(package: str, name: str) -> int:
    gc.disable()  # The process is short, and collecting would take a fifth of its time.
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would import it for BLAS
    from numba.core.errors import NumbaError

    try:
        print("\n" + build(package, name).hex())
    except (NumbaError, ImportError, NameError, SyntaxError):
        traceback.print_exc()
        return BAD_SOURCE if _numba_is_known() else 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
