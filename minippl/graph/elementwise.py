"""Operations on one element at a time, which broadcast as NumPy's do.

Each is one definition: how NumPy computes it and its partial derivatives. Native code inlines
those that it has a recipe for, and calls the C function named here for the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.graph.indexing import broadcast_to
from minippl.graph.node import ONE, ZERO, Node, Op, Shape, apply, constant

# The arithmetic of one element: for a quotient or a root, for `exp` and its kin, and for SciPy's.
_QUOTIENT, _TRANSCENDENTAL, _SPECIAL = 4, 20, 200


@dataclass(frozen=True)
class Only:
    """A partial derivative that is 1 where `condition` equals `holds`, and 0 elsewhere."""

    condition: Node
    holds: bool = True


class Break(NamedTuple):
    """An operation jumps or bends where `level` passes 0 or, if `periodic`, any whole number.

    For a smooth one it is the middle of the step or the bump that a steep argument would make.
    """

    level: Node
    periodic: bool = False
    #: Whether the level's own peaks make bumps too, as in ``exp(-z * z)``.
    peaked: bool = False


class Elementwise(Op):
    """`partials` has one function per argument, of the result and all of the arguments.

    None stands for a derivative of zero. `c_function` is a name in the C maths library, or
    ``"scipy."`` and a name in `scipy.special`. `shortcut` may return a simpler, equal node.
    `expand` gives what native code computes in its place, once derivatives are taken.
    `singular` numbers the arguments at some finite value of which the result or a slope is
    infinite. `breaks` says, given the arguments, where an ODE's solver must not step over it.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., np.ndarray],
        *partials: Callable[..., Node | Only] | None,
        c_function: str | None = None,
        costly: bool = False,
        boolean: bool = False,
        selects: bool = False,
        shortcut: Callable[..., Node | None] | None = None,
        expand: Callable[..., Node] | None = None,
        singular: Sequence[int] = (),
        breaks: Callable[..., Break] | None = None,
    ):
        super().__init__(name)
        self.expand, self.singular, self.breaks = expand, singular, breaks
        self.function, self.partials, self.shortcut = function, partials, shortcut
        self.c_function, self.boolean, self.selects = c_function, boolean, selects
        self.costly = costly or c_function is not None or expand is not None
        self.differentiable = any(partials)

    def __call__(self, *operands: Any) -> Node:
        args = operands
        for x in operands:
            if type(x) is not Node:
                args = tuple([x if type(x) is Node else constant(x) for x in operands])
                break
        shape = args[0].shape
        for arg in args:
            if arg.shape != shape:
                shape = common_shape(args)
                break
        if self.shortcut is not None and (simpler := self.shortcut(*args)) is not None:
            return simpler if simpler.shape == shape else broadcast_to(simpler, shape)
        return apply(self, args, None, shape)

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.asarray(self.function(*values), dtype=np.float64)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        if self is divide or self is sqrt:
            return _QUOTIENT * node.size
        if self.c_function and "." in self.c_function:
            return _SPECIAL * node.size
        return (_TRANSCENDENTAL * len(node.args) if self.costly else 1) * node.size

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.maximum, marks)

    def uniform_if(self, node: Node, axis: int) -> Sequence[Node]:
        return node.args

    def read_in_step(self, node: Node) -> Sequence[bool]:
        return [True] * len(node.args)

    def ignores_some(self, node: Node) -> bool:
        return self.selects

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return self(*args)


_broadcast_shapes = functools.lru_cache(1024)(np.broadcast_shapes)


def common_shape(args: Sequence[Node]) -> Shape:
    """The shape that `args` broadcast to."""
    shapes = {arg.shape for arg in args} - {()}
    if len(shapes) <= 1:
        return shapes.pop() if shapes else ()
    try:
        return _broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(arg.shape) for arg in args)
        raise ModelError(f"The shapes {listed} do not broadcast together.") from None


def _one(*_: Node) -> Node:
    return ONE


def _at_tie(x: Node, y: Node) -> Break:
    return Break(x - y)


def _at_whole_numbers(x: Node) -> Break:
    return Break(x, periodic=True)


MINUS_ONE = constant(-1.0)


def _simple_product(x: Node, y: Node) -> Node | None:
    # Nothing is done about zero: 0 * inf and 0 * NaN must stay NaN.
    if x.value is None and y.value is None:
        return None
    factor, other = (y, x) if x.value is None or y is ONE else (x, y)
    return other if factor is ONE else negative(other) if factor is MINUS_ONE else None


def _simple_absorbing_product(x: Node, y: Node) -> Node | None:
    if x is ZERO:
        return ZERO
    if x.value is not None and x.size == 1 and x.value.item():
        return x * y
    if y.value is None:
        return None
    finite = math.isfinite(y.value.item()) if y.size == 1 else np.isfinite(y.value).all()
    return x * y if finite else None


def _simple_choice(condition: Node, x: Node, y: Node) -> Node | None:
    if condition.value is None:
        return None
    return x if condition.value.all() else None if condition.value.any() else y


def _simple_power(x: Node, y: Node) -> Node | None:
    if x.value is not None or y.value is None or y.size != 1:
        return None
    exponent = y.value.item()
    if exponent in (-0.5, -1, -2, -3, -4):
        return 1 / power(x, -exponent)
    if exponent in (3, 5, 7):
        return power(x, exponent - 1) * x
    if exponent in (2, 4, 6, 8):
        return square(power(x, exponent / 2))
    return ONE if exponent == 0 else x if exponent == 1 else sqrt(x) if exponent == 0.5 else None


add = Elementwise(
    "add", np.add, _one, _one, shortcut=lambda x, y: x if y is ZERO else y if x is ZERO else None
)
subtract = Elementwise(
    "subtract",
    np.subtract,
    _one,
    lambda *_: MINUS_ONE,
    shortcut=lambda x, y: x if y is ZERO else None,
)
multiply = Elementwise(
    "multiply", np.multiply, lambda out, x, y: y, lambda out, x, y: x, shortcut=_simple_product
)
#: ``x * y``, except that it is 0 wherever `x` is, even if `y` is infinite or NaN.
absorbing_multiply = Elementwise(
    "absorbing_multiply",
    lambda x, y: np.where(x == 0, 0.0, x * y),
    lambda out, x, y: y,
    lambda out, x, y: x,
    selects=True,
    shortcut=_simple_absorbing_product,
)
divide = Elementwise(
    "divide",
    np.divide,
    lambda out, x, y: 1 / y,
    lambda out, x, y: -(out * (1 / y)),
    shortcut=lambda x, y: x if y is ONE else None,
    singular=[1],
)
negative: Elementwise = Elementwise(
    "negative",
    np.negative,
    lambda *_: MINUS_ONE,
    shortcut=lambda x: x.args[0] if x.op is negative else None,
)
absolute: Elementwise = Elementwise(
    "absolute",
    np.absolute,
    lambda out, x: sign(x),
    shortcut=lambda x: absolute(x.args[0]) if x.op is negative else None,
    breaks=Break,
)
square = Elementwise("square", np.square, lambda out, x: 2 * x, breaks=Break)
sqrt = Elementwise("sqrt", np.sqrt, lambda out, x: 0.5 * (1 / out), costly=True, singular=[0])
power: Elementwise = Elementwise(
    "power",
    np.power,
    lambda out, x, y: absorbing_multiply(y, _lower_power(out, x, y)),
    lambda out, x, y: absorbing_multiply(out, log(x)),
    c_function="pow",
    shortcut=_simple_power,
    singular=[0],
)


def _power_over_base(whole: Node, x: Node, y: Node) -> Node:
    limit = where(equal(y, 1), 1, where(equal(y > 1, equal(x, 0)), 0, math.inf))
    return where(equal(x, 0) | equal(absolute(x), math.inf), limit, whole / x)


#: ``x ** (y - 1)``, given ``x ** y`` first, which makes it a mere quotient.
_lower_power: Elementwise = Elementwise(
    "lower_power",
    lambda whole, x, y: np.power(x, y - 1),
    None,
    lambda out, whole, x, y: absorbing_multiply(y - 1, power(x, y - 2)),
    lambda out, whole, x, y: absorbing_multiply(out, log(x)),
    expand=_power_over_base,
    singular=[1],
)

where = Elementwise(
    "where",
    np.where,
    None,
    lambda out, c, x, y: Only(c),
    lambda out, c, x, y: Only(c, False),
    selects=True,
    shortcut=_simple_choice,
)
maximum = Elementwise(
    "maximum",
    np.maximum,
    lambda out, x, y: Only(x < y, False),
    lambda out, x, y: Only(x < y),
    breaks=_at_tie,
    selects=True,
)
minimum = Elementwise(
    "minimum",
    np.minimum,
    lambda out, x, y: Only(x > y, False),
    lambda out, x, y: Only(x > y),
    breaks=_at_tie,
    selects=True,
)
stop_gradient = Elementwise("stop_gradient", np.positive, None)
#: The identity. It tells the reverse pass that elements behind it may have exactly zero weight.
may_vanish = Elementwise("may_vanish", np.positive, _one, selects=True)

#: `x`, with 0 in place of NaN and infinities.
finite_part = Elementwise(
    "finite_part",
    lambda x: np.where(np.isfinite(x), x, 0.0),
    lambda out, x: Only(isfinite(x)),
    selects=True,
)
#: The value of `x`. Derivatives of whatever uses it are taken as if it were ``x + shift``.
nudged = Elementwise("nudged", lambda x, shift: x + np.zeros_like(shift), _one, None)

#: The value of `x`, with the derivatives of `stand_in`, whose own value is never needed.
with_slopes_of = Elementwise(
    "with_slopes_of", lambda x, stand_in: x + np.zeros_like(stand_in), None, _one
)

#: The identity, with a name as its attribute. It vanishes as soon as its argument is replaced.
NAMED = Elementwise("named", np.positive, _one, shortcut=lambda x: x)

less = Elementwise("less", np.less, None, None, boolean=True, breaks=_at_tie)
less_equal = Elementwise(
    "less_equal", np.less_equal, None, None, boolean=True, breaks=lambda x, y: Break(y - x)
)
equal = Elementwise("equal", np.equal, None, None, boolean=True)
not_equal = Elementwise("not_equal", np.not_equal, None, None, boolean=True)
logical_not = Elementwise("logical_not", np.logical_not, None, boolean=True)
logical_or = Elementwise("logical_or", np.logical_or, None, None, boolean=True)
logical_and = Elementwise(
    "logical_and",
    np.logical_and,
    None,
    None,
    boolean=True,
    shortcut=lambda x, y: truth(x) if y is ONE else truth(y) if x is ONE else None,
)

floor = Elementwise("floor", np.floor, None, breaks=_at_whole_numbers)
ceil = Elementwise("ceil", np.ceil, None, breaks=lambda x: _at_whole_numbers(-x))
rint = Elementwise("rint", np.rint, None, breaks=lambda x: _at_whole_numbers(x + 0.5))
trunc = Elementwise("trunc", np.trunc, None, breaks=_at_whole_numbers)
sign: Elementwise = Elementwise("sign", np.sign, None, breaks=Break)
fmod = Elementwise(
    "fmod",
    np.fmod,
    _one,
    lambda out, x, y: rint((out - x) / y),
    c_function="fmod",
    breaks=lambda x, y: _at_whole_numbers(x / y),
)

exp = Elementwise(
    "exp", np.exp, lambda out, x: out, c_function="exp", breaks=lambda x: Break(x, peaked=True)
)
expm1 = Elementwise("expm1", np.expm1, lambda out, x: exp(x), c_function="expm1")
log: Elementwise = Elementwise("log", np.log, lambda out, x: 1 / x, c_function="log", singular=[0])
log1p = Elementwise("log1p", np.log1p, lambda out, x: 1 / (1 + x), c_function="log1p", singular=[0])
log2 = Elementwise(
    "log2", np.log2, lambda out, x: 1 / (x * math.log(2)), c_function="log2", singular=[0]
)
log10 = Elementwise(
    "log10", np.log10, lambda out, x: 1 / (x * math.log(10)), c_function="log10", singular=[0]
)
cbrt = Elementwise(
    "cbrt", np.cbrt, lambda out, x: 1 / (3 * square(out)), c_function="cbrt", singular=[0]
)
hypot = Elementwise(
    "hypot",
    np.hypot,
    lambda out, x, y: x / out,
    lambda out, x, y: y / out,
    c_function="hypot",
    singular=[0, 1],
)

sin: Elementwise = Elementwise("sin", np.sin, lambda out, x: cos(x), c_function="sin")
cos: Elementwise = Elementwise("cos", np.cos, lambda out, x: -sin(x), c_function="cos")
tan = Elementwise("tan", np.tan, lambda out, x: 1 + square(out), c_function="tan")
sinh: Elementwise = Elementwise("sinh", np.sinh, lambda out, x: cosh(x), c_function="sinh")
cosh: Elementwise = Elementwise(
    "cosh", np.cosh, lambda out, x: sinh(x), c_function="cosh", breaks=Break
)
tanh = Elementwise(
    "tanh",
    np.tanh,
    lambda out, x: 4 * expit(2 * x) * expit(-(2 * x)),
    c_function="tanh",
    breaks=Break,
)
arcsin = Elementwise(
    "arcsin", np.arcsin, lambda out, x: 1 / sqrt((1 - x) * (1 + x)), c_function="asin", singular=[0]
)
arccos = Elementwise(
    "arccos",
    np.arccos,
    lambda out, x: -1 / sqrt((1 - x) * (1 + x)),
    c_function="acos",
    singular=[0],
)
arctan = Elementwise(
    "arctan", np.arctan, lambda out, x: 1 / (1 + square(x)), c_function="atan", breaks=Break
)
arctan2 = Elementwise(
    "arctan2",
    np.arctan2,
    lambda out, y, x: x / (square(x) + square(y)),
    lambda out, y, x: -y / (square(x) + square(y)),
    c_function="atan2",
    singular=[0, 1],
    breaks=lambda y, x: Break(y),
)
arcsinh = Elementwise("arcsinh", np.arcsinh, lambda out, x: 1 / hypot(x, 1), c_function="asinh")
arccosh = Elementwise(
    "arccosh",
    np.arccosh,
    lambda out, x: 1 / sqrt((x - 1) * (x + 1)),
    c_function="acosh",
    singular=[0],
)
arctanh = Elementwise(
    "arctanh", np.arctanh, lambda out, x: 1 / ((1 - x) * (1 + x)), c_function="atanh", singular=[0]
)


def _expit(x: np.ndarray) -> np.ndarray:
    tail = np.exp(-np.abs(x))
    return np.where(x > 0, 1.0, tail) / (1 + tail)


def gap(x: Node, y: Node) -> Node:
    """``x - y``, but 0 between equal infinities."""
    return where(equal(x, y), 0, x - y)


# Before native code is made, these three are rewritten in terms of `decay`, which they then share.
expit: Elementwise = Elementwise(
    "expit", _expit, lambda out, x: out * expit(-x), costly=True, breaks=Break
)
softplus = Elementwise("softplus", lambda x: np.logaddexp(0, x), lambda _, x: expit(x), costly=True)
logaddexp = Elementwise(
    "logaddexp",
    np.logaddexp,
    lambda out, x, y: expit(gap(x, y)),
    lambda out, x, y: expit(-gap(x, y)),
    costly=True,
    selects=True,
)
#: ``exp(-|x|)``, which lies between 0 and 1.
decay: Elementwise = Elementwise(
    "decay",
    lambda x: np.exp(-np.abs(x)),
    lambda out, x: -sign(x) * out,
    costly=True,
    shortcut=lambda x: decay(x.args[0]) if x.op is negative else None,
)
#: `log1p` of what `decay` gives. Only the last rewrite makes it, so it needs no derivative.
log1p_of_fraction = Elementwise("log1p_of_fraction", np.log1p, None, c_function="log1p")


def is_boolean(node: Node) -> bool:
    """Whether `node` is the result of a comparison or of logic, perhaps rearranged."""
    while node.op.picks or node.op is NAMED:
        node = node.args[0]
    return node.op.boolean


def truth(x: Node) -> Node:
    """1 where `x` is not zero."""
    return x if is_boolean(x) else not_equal(x, 0)


def isfinite(x: Node) -> Node:
    return absolute(x) < math.inf


def isnan(x: Node) -> Node:
    return not_equal(x, x)


def named(x: Node, name: str) -> Node:
    """`x`, as a node of its own."""
    return apply(NAMED, (x,), name, x.shape)
