"""What kernels are written with: a subset of Python that numba compiles.

Mark helpers with `kernel`, and with `entry` the functions that Python calls::

    @entry
    def total(model: Density, points: Matrix, out: Floats) -> float:
        result = 0.0
        for i in range(len(points)):
            evaluate(model, points[i], out)
            result += out[0]
        return result

Then ``load("module").total(chain.function("logp"), points, np.empty(1))`` runs it. A function
marked `density` is one that other kernels can `evaluate`::

    @density
    def tempered(model: Density, power: Floats, x: Pointer, out: Pointer) -> None:
        evaluate(model, x, out)
        out[0] *= power[0]

Then ``load("module").tempered.bind(dim, 1, model, power)`` is a `BoundFunction`.

A kernel may index, slice and pass arrays, but not create or return them, and nothing checks its
indices. Assigning one array to a slice of another would create one, so copy in a loop. Import other
kernel modules as ``from package.name import ...``, the form by which the cache finds all of a
kernel's sources.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from minippl.jit.kinds import (
    Density,
    Floats,
    IntMatrix,
    IntMatrix32,
    Ints,
    Ints32,
    Matrices,
    Matrix,
    Pointer,
    RandomState,
    Signature,
    array_of,
    hints_of,
    is_named_tuple,
    kind_of,
)

__all__ = [
    "Density",
    "Floats",
    "IntMatrix",
    "IntMatrix32",
    "Intrinsic",
    "Ints",
    "Ints32",
    "Matrices",
    "Matrix",
    "Pointer",
    "RandomState",
    "address_of",
    "density",
    "entry",
    "evaluate",
    "inlined",
    "kernel",
    "view",
]

Function = TypeVar("Function", bound=Callable[..., Any])
#: What an intrinsic returns: its signature and the writer of its code, or None for other types.
Intrinsic = tuple[object, Callable[..., object]] | None

#: Only options that numba documents. The builder adds faster ones before it imports a source.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}
DOUBLES = types.CPointer(types.float64)


def kernel(function: Function, **options: object) -> Function:
    """A function that other kernels call."""
    return njit(**OPTIONS, **options)(function)


def inlined(function: Function) -> Function:
    """A kernel that is always copied into its callers."""
    return kernel(function, forceinline=True)


def entry(function: Function) -> Function:
    """A kernel that Python calls. It takes the types in `kinds`, and may return a number."""
    compiled = njit(**OPTIONS)(function)
    compiled.exported_as = "entry"
    return compiled


def density(function: Function) -> Function:
    """A kernel that becomes ``status f(data, workspace, x, out)``.

    Its last two arguments are `x` and `out`, as pointers; ``view(x, n)`` makes one an array.
    Python binds the others. It returns nothing, and fails when a density that it evaluates does.
    """
    compiled = njit(**OPTIONS)(function)
    compiled.exported_as = "density"
    return compiled


def address_of(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    """For intrinsics: the address of the first element of an array, or a pointer as it is."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


@intrinsic
def evaluate(_typing: object, function: types.Type, x: types.Type, out: types.Type) -> Intrinsic:
    """``evaluate(density, x, out)``, on contiguous arrays or pointers.

    If the density fails, every kernel up to the entry returns at once, and Python raises.
    """
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in (x, out)):
        return None

    def generate(
        context: Any, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        address, *given = (builder.extract_value(arguments[0], i) for i in range(3))
        pointer = ir.IntType(8).as_pointer()
        given = [builder.inttoptr(word, pointer) for word in given]
        for kind, value in zip((x, out), arguments[1:]):
            given.append(builder.bitcast(address_of(context, builder, kind, value), pointer))
        prototype = ir.FunctionType(ir.IntType(32), [pointer] * 4).as_pointer()
        status = builder.call(builder.inttoptr(address, prototype), given)
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            context.call_conv.return_user_exc(builder, RuntimeError, ())
        return context.get_dummy_value()

    return types.none(function, x, out), generate


@intrinsic
def view(_typing: object, pointer: types.Type, size: types.Type) -> Intrinsic:
    """``view(pointer, size)``: the array of that many elements that starts there."""
    kind = types.Array(pointer.dtype, 1, "C")

    def generate(
        context: Any, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        start, count = address_of(context, builder, pointer, arguments[0]), arguments[1]
        array = context.make_array(kind)(context, builder)
        array.data, array.nitems = start, count
        array.itemsize = count.type(pointer.dtype.bitwidth // 8)
        array.shape = builder.insert_value(array.shape, count, 0)
        array.strides = builder.insert_value(array.strides, array.itemsize, 0)
        return array._getvalue()

    return kind(pointer, types.int64), generate


class Export(NamedTuple):
    """An entry or a density of a kernel module, compiled by numba."""

    name: str
    function: Any
    signature: Signature
    #: The annotations of the arguments that Python passes.
    hints: list[Any]
    #: numba's types of all the arguments.
    argument_types: tuple[types.Type, ...]


def exports(source: ModuleType) -> Iterator[Export]:
    """Compile each entry and density in a module."""
    for name, function in vars(source).items():
        role = getattr(function, "exported_as", None)
        if role is None:
            continue
        hints, code = hints_of(function.py_func), function.py_func.__code__
        passed = code.co_varnames[: code.co_argcount - 2 * (role == "density")]
        returned = hints.get("return", type(None))
        argument_types = [_numba_type(hints[argument]) for argument in passed]
        argument_types += [DOUBLES] * (code.co_argcount - len(passed))
        function.compile(_numba_type(returned)(*argument_types))
        signature = Signature(
            {argument: kind_of(hints[argument]) for argument in passed},
            "density" if role == "density" else returned.__name__,
        )
        yield Export(name, function, signature, [hints[x] for x in passed], tuple(argument_types))


def _numba_type(hint: Any) -> types.Type:
    if is_named_tuple(hint):
        return types.BaseTuple.from_types(list(map(_numba_type, hints_of(hint).values())), hint)
    kind = kind_of(hint)
    assert isinstance(kind, str)
    if array := array_of(kind):
        return types.Array(getattr(types, array[0]), array[1], "C")
    return {
        "int": types.int64,
        "float": types.float64,
        "bool": types.boolean,
        "NoneType": types.none,
        "density": types.UniTuple(types.int64, 3),
    }[kind]
