"""Makes LLVM describe another machine than this one."""

import contextlib

import llvmlite.binding as llvm

# Functions of Apple's C library that LLVM brings in by itself, and that GNU's lacks.
_APPLE_ONLY = """
declare double @sin(double)
declare double @cos(double)
declare double @exp10(double)

define double @__exp10(double %x) {
  %power = call double @exp10(double %x)
  ret double %power
}

define {double, double} @__sincos_stret(double %x) {
  %sine = call double @sin(double %x)
  %cosine = call double @cos(double %x)
  %half = insertvalue {double, double} poison, double %sine, 0
  %both = insertvalue {double, double} %half, double %cosine, 1
  ret {double, double} %both
}
"""


def pretend(machine):
    """`machine` is "TRIPLE CPU [FEATURES]". Returns what undoes it."""
    triple, cpu, features = [*machine.split(), ""][:3]
    listed = llvm.FeatureMap({x[1:]: x[0] == "+" for x in features.split(",") if x})
    answers = {"get_process_triple": triple, "get_host_cpu_name": cpu}
    undo = contextlib.ExitStack()
    for name, answer in {**answers, "get_host_cpu_features": listed}.items():
        undo.callback(setattr, llvm, name, getattr(llvm, name))
        setattr(llvm, name, lambda answer=answer: answer)
    return undo


def link_as_on_a_mac():
    """There LLVM drops the underscore that Mach-O puts before each name, and here it does not."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_APPLE_ONLY), machine)
    add, find = llvm.add_symbol, llvm.address_of_symbol
    llvm.add_symbol = lambda name, address: add(f"_{name}", address)
    llvm.address_of_symbol = lambda name: find(f"_{name}") or engine.get_function_address(name)
