"""The instructions for each elementwise operation, on one value or on a vector of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from minippl.backends.native import transcendental
from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph.node import Op
from minippl.graph.rewrites.rounding import unfused_multiply
from minippl.jit.ir import Lanes


class Recipe(NamedTuple):
    """`write` takes the `Lanes` and an operand for each argument, and returns the result."""

    write: Callable[..., str]
    #: Whether a single value goes to the operation's C function, which is as quick and takes no
    #: time to compile. The two differ by no more than `transcendental` says.
    vectors_only: bool = False


def _intrinsic(name: str) -> Recipe:
    return Recipe(lambda v, x: v.intrinsic(name, x))


def _comparison(predicate: str) -> Recipe:
    return Recipe(lambda v, x, y: v.as_real(v.compare(predicate, x, y)))


def _logic(instruction: str) -> Recipe:
    return Recipe(lambda v, x, y: v.as_real(v.logic(instruction, v.truth(x), v.truth(y))))


def _sign(v: Lanes, x: str) -> str:
    return v.select(v.compare("one", x, 0.0), v.intrinsic("copysign", 1.0, x), x)


def _finite_part(v: Lanes, x: str) -> str:
    return v.select(v.compare("olt", v.intrinsic("fabs", x), math.inf), x, 0.0)


def _cbrt(v: Lanes, x: str) -> str:
    """One step of Newton's method, since the C library's root of 27 need not be 3."""
    root = v.call_c("cbrt", x)
    square = v.unfused_multiply(root, root)
    lost = v.intrinsic("fma", root, root, v.negative(square))
    excess = v.fma(lost, root, v.intrinsic("fma", square, root, v.negative(x)))
    return v.subtract(root, _finite_part(v, v.divide(excess, v.multiply(square, 3.0))))


#: An operation that is not here is computed by its `c_function`, one element at a time.
RECIPES: dict[Op, Recipe] = {
    ew.add: Recipe(Lanes.add),
    ew.subtract: Recipe(Lanes.subtract),
    ew.multiply: Recipe(Lanes.multiply),
    unfused_multiply: Recipe(Lanes.unfused_multiply),
    ew.divide: Recipe(Lanes.divide),
    ew.negative: Recipe(Lanes.negative),
    ew.maximum: Recipe(Lanes.maximum),
    ew.minimum: Recipe(Lanes.minimum),
    ew.square: Recipe(lambda v, x: v.multiply(x, x)),
    ew.absorbing_multiply: Recipe(lambda v, x, y: v.select(v.truth(x), v.multiply(x, y), 0.0)),
    ew.where: Recipe(lambda v, condition, x, y: v.select(v.truth(condition), x, y)),
    ew.stop_gradient: Recipe(lambda v, x: x),
    ew.sign: Recipe(_sign),
    ew.finite_part: Recipe(_finite_part),
    ew.cbrt: Recipe(_cbrt),
    ew.absolute: _intrinsic("fabs"),
    ew.sqrt: _intrinsic("sqrt"),
    ew.floor: _intrinsic("floor"),
    ew.ceil: _intrinsic("ceil"),
    ew.rint: _intrinsic("rint"),
    ew.trunc: _intrinsic("trunc"),
    ew.less: _comparison("olt"),
    ew.less_equal: _comparison("ole"),
    ew.equal: _comparison("oeq"),
    ew.not_equal: _comparison("une"),
    ew.logical_and: _logic("and"),
    ew.logical_or: _logic("or"),
    ew.logical_not: Recipe(lambda v, x: v.as_real(v.compare("oeq", x, 0.0))),
    ew.decay: Recipe(transcendental.decay),
    ew.log1p_of_fraction: Recipe(transcendental.log1p_of_fraction),
    ew.exp: Recipe(transcendental.exp, vectors_only=True),
    ew.expm1: Recipe(transcendental.expm1, vectors_only=True),
    ew.log: Recipe(transcendental.log, vectors_only=True),
    ew.log1p: Recipe(transcendental.log1p, vectors_only=True),
    ew.log2: Recipe(transcendental.log2, vectors_only=True),
    ew.log10: Recipe(transcendental.log10, vectors_only=True),
    ew.power: Recipe(transcendental.power, vectors_only=True),
    ew.tanh: Recipe(transcendental.tanh, vectors_only=True),
    ew.sin: Recipe(transcendental.sin, vectors_only=True),
    ew.cos: Recipe(transcendental.cos, vectors_only=True),
}


def lacking(op: Op) -> ModelError:
    return ModelError(
        f"The native back end has no code for the operation {op.name}. Use backend='autograd'."
    )


def needs_call(op: Op) -> bool:
    """Whether `op` is an elementwise operation that only a C function can do."""
    return isinstance(op, ew.Elementwise) and op not in RECIPES


def lower(v: Lanes, op: ew.Elementwise, args: list[str]) -> str:
    """The result of `op` in every lane."""
    if op in RECIPES and (v.width > 1 or not RECIPES[op].vectors_only):
        return RECIPES[op].write(v, *args)
    if op.c_function is None:
        raise lacking(op)
    return v.call_c(op.c_function, *args)
