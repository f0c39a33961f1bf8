"""python cross_build.py MACHINE PACKAGE MODULE: minippl's builder, aimed at another machine.

An emulated Python hands its kernels to this, since it would take many minutes over them.
"""

import runpy
import sys

import llvmlite.binding as llvm
from pretence import pretend

from minippl.jit.host import host

llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
# minippl remembers the answer. numba, which asks later, must hear the truth.
with pretend(sys.argv.pop(1)):
    host()
runpy.run_module("minippl.jit.builder", run_name="__main__")
