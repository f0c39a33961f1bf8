"""What kernels are written with.

Mark helpers with `kernel`, and with `entry` the functions that Python calls::

    @entry
    def total(density: Density, points: Matrix, out: Floats) -> float:
        result = 0.0
        for i in range(len(points)):
            evaluate(density, points[i], out)
            result += out[0]
        return result

Then ``load("module").total(chain.function("logp"), points, np.empty(1))`` runs it. A kernel may
index, slice and pass arrays, but not create or return them, and nothing checks its indices.
Import other kernel modules as ``from minippl.inference.kernels.name import ...``, the form by
which the cache finds all of a kernel's sources.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, lower_builtin

#: A `BoundFunction` on the Python side; its address, data and workspace in a kernel.
Density = Annotated[tuple[int, int, int], "density"]
Floats = Annotated[np.ndarray, "float64:1"]
Matrix = Annotated[np.ndarray, "float64:2"]
Matrices = Annotated[np.ndarray, "float64:3"]
Ints = Annotated[np.ndarray, "int64:1"]
IntMatrix = Annotated[np.ndarray, "int64:2"]
#: The four words that `random_state` makes.
RandomState = Annotated[np.ndarray, "uint64:1"]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise; NaN and infinities keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


def kernel(function: Function, **options: Any) -> Function:
    """A function that other kernels call."""
    compiled = njit(**_OPTIONS, **options)(function)
    resolve = compiled.get_call_template
    # Otherwise numba compiles the function again for each constant that it is called with.
    compiled.get_call_template = lambda kinds, named: resolve(
        tuple(map(types.unliteral, kinds)), named
    )
    return compiled


def inlined(function: Function) -> Function:
    """A kernel that is always copied into its callers."""
    return kernel(function, forceinline=True)


def entry(function: Function) -> Function:
    """A kernel that Python calls. It takes the types above, `int` and `float`."""
    compiled = njit(**_OPTIONS)(function)
    compiled.is_entry = True
    return compiled


@lower_builtin(math.isfinite, types.float64)
def _is_finite(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    # numba tests x - x, which reordering turns into 0.
    (x,) = arguments
    below, above = (builder.fcmp_ordered("!=", x, x.type(end)) for end in (math.inf, -math.inf))
    return builder.and_(below, above)


def address_of(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """For intrinsics: the address of the first element of an array, or a pointer as it is."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


@intrinsic
def evaluate(_typing: Any, density: Any, x: Any, out: Any) -> Any:
    """``evaluate(density, x, out)``, on contiguous arrays or pointers.

    If the density fails, every kernel up to the entry returns at once, and Python raises.
    """
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in (x, out)):
        return None

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, *given = (builder.extract_value(arguments[0], i) for i in range(3))
        pointer = ir.IntType(8).as_pointer()
        given = [builder.inttoptr(word, pointer) for word in given]
        for kind, value in zip((x, out), arguments[1:]):
            given.append(builder.bitcast(address_of(context, builder, kind, value), pointer))
        function = ir.FunctionType(ir.IntType(32), [pointer] * 4).as_pointer()
        status = builder.call(builder.inttoptr(address, function), given)
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(density, x, out), generate
