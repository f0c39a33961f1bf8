"""Every outside function that machine code calls is found, and is the C library's own."""

import ctypes
import math
import re

import llvmlite.binding as llvm
import pytest

from minippl.backends.native import recipes, transcendental
from minippl.graph import elementwise as ew
from minippl.jit import host, threads
from minippl.jit.ir import Function, Lanes, Module
from minippl.jit.linking import MachineCode, object_code
from minippl.jit.symbols import in_c_library, needed_by

MODERN = "+avx,+avx2,+fma"
#: Each machine, and what its system has beyond standard C.
MACHINES = {
    "linux-x86": (("x86_64-unknown-linux-gnu", "haswell", MODERN), {"sched_yield", "sincos"}),
    "linux-old-x86": (("x86_64-unknown-linux-gnu", "x86-64", ""), {"sched_yield", "sincos"}),
    "linux-arm": (("aarch64-unknown-linux-gnu", "generic", ""), {"sched_yield", "sincos"}),
    "windows": (("x86_64-pc-windows-msvc-elf", "haswell", MODERN), {"SwitchToThread", "__chkstk"}),
    "mac": (("arm64-apple-darwin23", "apple-m1", ""), {"sched_yield", "__sincos_stret", "bzero"}),
    "intel-mac": (
        ("x86_64-apple-darwin23", "haswell", MODERN),
        {"sched_yield", "__sincos_stret", "__bzero"},
    ),
}
STANDARD_C = set(
    "acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp expm1 floor fma fmod hypot log "
    "log10 log1p log2 memcpy memset pow rint sin sinh tan tanh trunc".split()
)
SQUARE_ROOT = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(math.sqrt)


def calling(name):
    return object_code(
        f"declare double @{name}(double)\n"
        f"define double @f(double %x) {{\n%y = call double @{name}(double %x)\nret double %y\n}}"
    )


def aimed_at(machine, module):
    """A code generator for this machine, and the module as it takes it."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(machine[0])
    except RuntimeError:
        pytest.skip("this build of LLVM lacks that processor")
    parsed = llvm.parse_assembly(module.text())
    parsed.triple = machine[0]
    return target.create_target_machine(*machine[1:], jit=True), parsed


def module_of_everything():
    """Each operation on scalars and on vectors, long copies, a deep stack and a shared loop."""
    module = Module()
    code = Function(module, "f", "void @f(ptr %a, ptr %b)")
    operations = [x for x in vars(ew).values() if isinstance(x, ew.Elementwise)]
    for v in Lanes(code, 1), Lanes(code, 2):
        inputs = [v.load(code.element("%a", 2 * k)) for k in range(3)]
        for k, op in enumerate(operations):
            if op.c_function or op in recipes.RECIPES:
                result = recipes.lower(v, op, inputs[: len(op.partials)])
                v.store(result, code.element("%b", 4 * k + v.width))
    stack = code.let("alloca [9999 x double]")
    code.clear(stack, 9999)
    threads.share(code, "%a", "%b", stack, stack, 2)
    code.copy("%a", stack, 9999)
    code.do("ret void")
    code.finish()
    return module


@pytest.mark.parametrize("name", MACHINES)
def test_code_for_each_system_calls_only_what_that_system_has(name, monkeypatch):
    machine, extras = MACHINES[name]
    for module in host, threads:
        monkeypatch.setattr(module, "host", lambda: host.Host(*machine))
    generator, module = aimed_at(machine, module_of_everything())
    needed = needed_by(generator.emit_object(module))
    assert {"pow", "memcpy", "atan2"} <= needed <= STANDARD_C | extras


def test_this_system_has_all_that_models_may_call():
    assert [name for name in STANDARD_C if not in_c_library(name)] == []
    assert MachineCode(object_code(module_of_everything().text())).address("f")


def test_a_missing_function_is_an_error_and_not_a_crash():
    with pytest.raises(RuntimeError, match="calls no_such_function"):
        MachineCode(calling("no_such_function"))


def test_a_function_that_another_library_has_bound_is_bound_again():
    llvm.add_symbol("tan", ctypes.cast(SQUARE_ROOT, ctypes.c_void_p).value)
    code = MachineCode(calling("tan"))
    assert type(SQUARE_ROOT)(code.address("f"))(4.0) == pytest.approx(math.tan(4.0))


@pytest.mark.parametrize("width", [1, 2, 8])
@pytest.mark.parametrize("name", ["linux-x86", "linux-arm", "mac"])
def test_a_product_that_is_to_be_rounded_is_fused_on_no_processor(name, width):
    def is_fused(multiply):
        code = Function(Module(), "f", "void @f(ptr %a, ptr %b)")
        v = Lanes(code, width)
        v.store(v.add(multiply(v, v.load("%a"), 3.0), v.load("%b")), "%a")
        code.do("ret void")
        code.finish()
        generator, module = aimed_at(MACHINES[name][0], code.module)
        return bool(re.search("fmla|fmadd", generator.emit_assembly(module)))

    assert is_fused(Lanes.multiply) and not is_fused(Lanes.unfused_multiply)


def test_a_sine_does_not_imitate_a_fused_multiply_add(monkeypatch):
    monkeypatch.setattr(host, "host", lambda: host.Host(*MACHINES["linux-old-x86"][0]))
    code = Function(Module(), "f", "void @f()")
    transcendental.sin(Lanes(code, 2), "%x")
    assert set(code.module.definitions) == {"sin"}
