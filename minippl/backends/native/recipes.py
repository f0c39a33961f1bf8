"""The instructions for each elementwise operation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from minippl.backends.native import transcendental
from minippl.backends.native.ir import Lanes
from minippl.graph.elementwise import Elementwise

Recipe = Callable[..., str]


def _intrinsic(name: str) -> Recipe:
    return lambda v, x: v.intrinsic(name, x)


def _comparison(predicate: str) -> Recipe:
    return lambda v, x, y: v.as_real(v.compare(predicate, x, y))


def _logic(instruction: str) -> Recipe:
    return lambda v, x, y: v.as_real(v.logic(instruction, v.truth(x), v.truth(y)))


_ANY_WIDTH: dict[str, Recipe] = {
    **{name: getattr(Lanes, name) for name in ("add", "subtract", "multiply", "divide")},
    **{name: getattr(Lanes, name) for name in ("negative", "maximum", "minimum")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "rint", "trunc")},
    "absolute": _intrinsic("fabs"),
    "stop_gradient": lambda v, x: x,
    "may_vanish": lambda v, x: x,
    "square": lambda v, x: v.multiply(x, x),
    "absorbing_multiply": lambda v, x, y: v.select(v.truth(x), v.multiply(x, y), 0.0),
    "sign": lambda v, x: v.select(v.compare("one", x, 0.0), v.intrinsic("copysign", 1.0, x), x),
    "where": lambda v, condition, x, y: v.select(v.truth(condition), x, y),
    "less": _comparison("olt"),
    "less_equal": _comparison("ole"),
    "equal": _comparison("oeq"),
    "not_equal": _comparison("une"),
    "logical_and": _logic("and"),
    "logical_or": _logic("or"),
    "logical_not": lambda v, x: v.as_real(v.compare("oeq", x, 0.0)),
}

# One value at a time, the C library is as quick as these and takes no time to compile.
_VECTORS_ONLY: dict[str, Recipe] = {
    **{
        name: getattr(transcendental, name)
        for name in ("exp", "expm1", "log", "log1p", "power", "tanh", "sin", "cos")
    },
    "decay": transcendental.decay,
    "log1p_of_fraction": transcendental.log1p_of_fraction,
    "log2": lambda v, x: _log2(v, x),
    "log10": lambda v, x: v.multiply(transcendental.log(v, x), 1 / math.log(10)),
}


def _log2(v: Lanes, x: str) -> str:
    # Powers of two must come out whole, since callers take the floor.
    value = v.multiply(transcendental.log(v, x), 1 / math.log(2))
    k, m = transcendental.split(v, x)
    exact = v.logic(
        "and", v.compare("oeq", m, 1.0), v.compare("olt", v.intrinsic("fabs", value), 1022.0)
    )
    return v.select(exact, k, value)


def needs_call(op: Any) -> bool:
    """Whether `op` is an elementwise operation that only a C function can do."""
    return isinstance(op, Elementwise) and not (op.name in _ANY_WIDTH or op.name in _VECTORS_ONLY)


def call_c(v: Lanes, name: str, *args: str) -> str:
    """Call a C function of scalars."""
    v.code.module.externals[name] = len(args)
    typed: list[tuple[str, Any]] = [("double", x) for x in args]
    # Cython adds an argument to each of SciPy's functions.
    return v.code.call("double", name, *typed, *[("i32", 0)] * name.startswith("scipy."))


def lower(v: Lanes, op: Elementwise, args: list[str], hot: bool = False) -> str:
    """The result of `op` in every lane. In `hot` code, scalars get the short polynomials too."""
    if op.name in _ANY_WIDTH:
        return _ANY_WIDTH[op.name](v, *args)
    if v.width > 1 or (hot and op.name in ("decay", "log1p_of_fraction")):
        return _VECTORS_ONLY[op.name](v, *args)
    if op.name == "decay":
        return call_c(v, "exp", v.intrinsic("copysign", args[0], -1.0))
    assert op.c_function is not None, f"{op.name} should have been rewritten"
    return call_c(v, op.c_function, *args)
