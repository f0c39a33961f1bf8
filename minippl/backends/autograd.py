"""The second back end: our graph, interpreted with `autograd.numpy`.

It runs none of the rewrites and none of the code generator, and has derivative rules of its own, so
it is an oracle for them. The exceptions are marked: for the rarer special functions, eigenvectors,
singular vectors and ODEs it evaluates the operation's own derivative with NumPy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from minippl.errors import ModelError
from minippl.graph import eigen, exponential, linalg, ode
from minippl.graph import elementwise as ew
from minippl.graph.calls import CallContext
from minippl.graph.external import call, call_through_gate
from minippl.graph.gradient import varying, with_nudges
from minippl.graph.indexing import GATHER, SCATTER, VIEW, is_reshape, parts_of, whole_positions
from minippl.graph.interpreter import Interpreter, evaluate
from minippl.graph.loops import LOOP
from minippl.graph.node import (
    ITEM,
    OPS,
    ZERO,
    Key,
    Node,
    Op,
    Shape,
    apply,
    everything,
    item,
    placeholder,
)
from minippl.graph.reductions import largest, total, total_log1p
from minippl.graph.singular import SVD
from minippl.graph.sparse import sparse_product
from minippl.graph.zeros import FixedElements
from minippl.target import BoundFunction, PythonFunction

#: A NumPy array or scalar, or autograd's box around one.
Boxed = Any
Rule = Callable[..., Boxed]
#: Called with the cotangent, the result, the argument's number and all of the arguments.
Pullback = Callable[..., np.ndarray]


@primitive
def _custom(function: Rule, pullback: Pullback, *args: Boxed) -> Boxed:
    return function(*args)


def _custom_vjps(argnums: Sequence[int], out: Boxed, args: Sequence[Any], _: object) -> Rule:
    return lambda g: tuple(args[1](g, out, k - 2, *args[2:]) for k in argnums)


defvjp_argnums(_custom, _custom_vjps)


def _sum_to(x: np.ndarray, shape: Shape) -> np.ndarray:
    x = np.sum(x, axis=tuple(range(np.ndim(x) - len(shape))))
    return np.sum(x, axis=tuple(k for k, n in enumerate(shape) if n == 1), keepdims=True)


def _with_slopes(op: ew.Elementwise, slope: Callable[..., np.ndarray]) -> Rule:
    """`op`, whose derivative in argument `k` is ``slope(k, *args)``."""

    def pullback(g: np.ndarray, out: np.ndarray, k: int, *args: np.ndarray) -> np.ndarray:
        return _sum_to(g * slope(k, *args), np.shape(args[k]))

    return functools.partial(_custom, op.function, pullback)


def _by_own_partials(op: ew.Elementwise) -> Rule:
    @functools.lru_cache(64)
    def graph(k: int, *shapes: Shape) -> tuple[list[Node], Node]:
        inputs, partial = [placeholder(shape) for shape in shapes], op.partials[k]
        assert partial is not None
        slope = partial(op(*inputs), *inputs)
        if isinstance(slope, ew.Only):
            slope = slope.condition if slope.holds else ew.logical_not(slope.condition)
        return inputs, ZERO + slope

    def slope(k: int, *args: np.ndarray) -> np.ndarray:
        inputs, output = graph(k, *map(np.shape, args))
        return evaluate([output], dict(zip(inputs, args)))[0]

    return _with_slopes(op, slope)


def _by_scipy(name: str, *slopes: Rule | None) -> dict[Op, Rule]:
    """A function of ours, with each slope in terms of `scipy.special`, which is passed first."""
    op = OPS[name]
    assert isinstance(op, ew.Elementwise)

    def slope(k: int, *args: np.ndarray) -> np.ndarray:
        own = slopes[k]
        assert own is not None
        return own(import_module("scipy.special"), *args)

    return {op: _with_slopes(op, slope)}


def _from_autograd(name: str) -> Rule:
    return lambda *args: getattr(import_module("autograd.scipy.special"), name)(*args)


def _absorbing_multiply(x: Boxed, y: Boxed) -> Boxed:
    return x * _where((getval(x) == 0) & ~np.isfinite(getval(y)), 0.0, y)


def _where(condition: Boxed, x: Boxed, y: Boxed) -> Boxed:
    # autograd's own does not undo broadcasting.
    def pullback(g: np.ndarray, out: np.ndarray, k: int, *args: np.ndarray) -> np.ndarray:
        return _sum_to(np.where(holds != k, g, 0.0), np.shape(args[k]))

    holds = getval(condition) != 0
    return _custom(functools.partial(np.where, holds), pullback, x, y)


def _normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


_UFUNCS = """add subtract multiply divide negative square sqrt power exp expm1 log log1p log2 log10
hypot sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh logaddexp"""
_SPECIAL = "gammaln psi gamma rgamma beta betaln erf erfc erfinv i0 i1 j0 j1 y0 y1"

#: Any other elementwise operation brings its own partial derivatives.
_ELEMENTWISE: dict[Op, Rule] = {
    **{OPS[name]: getattr(anp, name) for name in _UFUNCS.split()},
    **{OPS[name]: _from_autograd(name) for name in _SPECIAL.split()},
    ew.where: _where,
    ew.maximum: lambda x, y: _where((getval(x) < getval(y)) | np.isnan(getval(y)), y, x),
    ew.minimum: lambda x, y: _where((getval(x) > getval(y)) | np.isnan(getval(y)), y, x),
    ew.absorbing_multiply: _absorbing_multiply,
    ew.absolute: lambda x: x * np.sign(getval(x)),
    ew.may_vanish: lambda x: x,
    ew.NAMED: lambda x: x,
    ew.fmod: lambda x, y: x - y * np.trunc(getval(x) / getval(y)),
    ew.cbrt: _with_slopes(ew.cbrt, lambda k, x: np.abs(x) ** (-2 / 3) / 3),
    ew.softplus: _with_slopes(ew.softplus, lambda k, x: 1 / (1 + np.exp(-x))),
    ew.expit: _with_slopes(ew.expit, lambda k, x: 0.25 / np.cosh(x / 2) ** 2),
    **_by_scipy("log_gamma", lambda sp, x: sp.psi(x)),
    **_by_scipy("positive_digamma", lambda sp, x: sp.polygamma(1, x)),
    **_by_scipy("ndtr", lambda sp, x: _normal_density(x)),
    **_by_scipy("log_ndtr", lambda sp, x: math.sqrt(2 / math.pi) / sp.erfcx(-x / math.sqrt(2))),
    **_by_scipy("ndtri", lambda sp, p: 1 / _normal_density(sp.ndtri(p))),
    **_by_scipy("log_outcome", None, lambda sp, x, p: np.where(x, 1 / p, -1 / (1 - p))),
}


@functools.cache
def _version_of(op: ew.Elementwise) -> Rule:
    return _ELEMENTWISE.get(op) or _by_own_partials(op)


def _guarded(function: Rule, args: list[Boxed], steep: bool) -> Boxed:
    """`function`, such that no NaN comes back from an element that has no effect or is fixed."""

    def pullback(g: np.ndarray, out: np.ndarray, k: int, *plain: np.ndarray) -> np.ndarray:
        spread = [np.array(x) for x in np.broadcast_arrays(*plain)]
        vjp, _ = make_vjp(lambda x: function(*spread[:k], x, *spread[k + 1 :]))(spread[k])
        slope = vjp(np.ones(np.shape(out)))
        ignored = (g == 0) | (steep & ~np.isfinite(slope))
        return _sum_to(np.where(ignored, 0.0, g * slope), np.shape(plain[k]))

    return _custom(function, pullback, *args)


def _take(x: Boxed, positions: np.ndarray) -> Boxed:
    def pullback(g: np.ndarray, *_: object) -> np.ndarray:
        return np.bincount(positions.ravel(), np.ravel(g), np.size(getval(x))).reshape(anp.shape(x))

    return _custom(lambda array: np.ravel(array)[positions], pullback, x)


def _view(node: Node, x: Boxed) -> Boxed:
    if is_reshape(node):
        return anp.reshape(x, node.shape)
    return _take(x, VIEW.picked_positions(node))


def _scatter(node: Node, *args: Boxed) -> Boxed:
    count = len(node.attrs)
    arrays = [getval(x) for x in args[count:]]
    remaining = iter(arrays)
    places = [
        whole_positions(next(remaining), node.size)
        if isinstance(place, Node)
        else place.positions(part.shape)
        for part, place in parts_of(node)
    ]
    return _custom(
        lambda *parts: SCATTER.evaluate(node, *parts, *arrays),
        lambda g, out, k, *_: np.ravel(g)[places[k]],
        *args[:count],
    )


def _matmul(node: Node, a: Boxed, b: Boxed) -> Boxed:
    def pullback(g: np.ndarray, out: np.ndarray, k: int, *plain: np.ndarray) -> np.ndarray:
        # An infinity that leaves the density finite has a cotangent of zero.
        other = np.where(np.isinf(plain[1 - k]), 0.0, plain[1 - k])
        return other.T @ g if k else g @ other.T

    return _custom(np.matmul, pullback, a, b)


def _sparse_product(node: Node, dense: Boxed) -> Boxed:
    return _custom(node.attrs.times, lambda g, *_: node.attrs.transposed.times(g), dense)


def _triangular(function: Rule) -> Rule:
    """For a function of a lower triangle. Where ours gives NaN, autograd's would raise."""

    def rule(node: Node, matrix: Boxed, *rest: Boxed) -> Boxed:
        plain = node.op.evaluate(node, *map(getval, (matrix, *rest)))
        if np.isnan(plain).any():
            return plain
        return function(node, _where(np.tri(len(plain)), matrix, 0.0), *rest)

    return rule


def _solve(node: Node, items: list[Node], args: list[Boxed], run: Interpreter) -> dict[Key, Boxed]:
    found = node.op.evaluate_items(node, items, [getval(x) for x in args], run)
    if np.isfinite(found["log_det"]):
        found.update(solution=anp.linalg.solve(*args), log_det=anp.linalg.slogdet(args[0])[1])
    return found


def _call(node: Node, items: list[Node], args: list[Boxed], run: Interpreter) -> dict[Key, Boxed]:
    shape = next((x.shape for x in items if x.attrs == "value"), None)
    boxed = [k for k, x in enumerate(args[1:]) if isbox(x) and shape is not None]
    jacobians = [item(node, k, (*(shape or ()), *node.args[k + 1].shape)) for k in boxed]
    found = call_through_gate(node, items + jacobians, [getval(x) for x in args], run.context)
    if boxed:
        value = found["value"]
        found["value"] = _custom(
            lambda *_: value,
            lambda g, out, k, *_: np.tensordot(g, found[k], np.ndim(out)),
            *args[1:],
        )
    return found


def _vjp_graph(
    node: Node, wanted: Node, needed: tuple[bool, ...]
) -> tuple[list[Node], dict[int, Node]]:
    inputs, seed = [placeholder(x.shape) for x in node.args], placeholder(wanted.shape)
    alone = apply(node.op, tuple(inputs), node.attrs, node.shape)
    shares = node.op.vjp_items(alone, {wanted.attrs: seed}, needed)
    return [seed, *inputs], {k: share for k, share in enumerate(shares) if isinstance(share, Node)}


def _by_own_vjp(
    node: Node, items: list[Node], args: list[Boxed], run: Interpreter
) -> dict[Key, Boxed]:
    plain, needed = [getval(x) for x in args], tuple(map(isbox, args))
    found = node.op.evaluate_items(node, items, plain, run)

    def boxed(wanted: Node) -> Boxed:
        inputs, shares = run.remembered(_vjp_graph, node, wanted, needed)
        values: dict[int, np.ndarray] = {}

        def pullback(g: np.ndarray, out: np.ndarray, k: int, *_: object) -> np.ndarray:
            if not values:
                bindings = dict(zip(inputs, [g, *plain]))
                values.update(zip(shares, evaluate([*shares.values()], bindings)))
            return values.pop(k)

        return _custom(lambda *_: found[wanted.attrs], pullback, *args)

    return {wanted.attrs: boxed(wanted) for wanted in items}


#: Each takes what `Op.evaluate` or `Op.evaluate_items` does.
_RULES: dict[Op, Rule] = {
    VIEW: _view,
    GATHER: lambda node, x, at: _take(x, whole_positions(getval(at), node.args[0].size)),
    SCATTER: _scatter,
    total: lambda node, x: anp.sum(x, axis=node.attrs),
    total_log1p: lambda node, x: anp.sum(anp.log1p(x)),
    largest: lambda node, x: anp.max(x, axis=node.attrs),
    linalg.matmul: _matmul,
    linalg.cholesky: _triangular(lambda node, a: anp.linalg.cholesky(a + anp.tril(a, -1).T)),
    linalg.solve_lower: _triangular(
        lambda node, a, b: anp.linalg.solve(a.T if node.attrs else a, b)
    ),
    linalg.solve: _solve,
    LOOP: LOOP.evaluate_items,
    call: _call,
    ode.ODE: _by_own_vjp,
    exponential.EXPM: _by_own_vjp,
    eigen.EIGH: _by_own_vjp,
    SVD: _by_own_vjp,
    sparse_product: _sparse_product,
}


def _rule(op: Op) -> Rule:
    if op not in _RULES:
        raise ModelError(f"The autograd back end cannot differentiate the operation {op.name}.")
    return _RULES[op]


class _Differentiating(Interpreter):
    """With `steep`, the nodes that `FixedElements` calls so, it takes the slow and careful way."""

    def __init__(self, context: CallContext, steep: set[Node] | None = None):
        super().__init__(context)
        self._steep = steep

    def apply(self, node: Node, args: list[Boxed]) -> Boxed:
        op = node.op
        if op is ITEM:
            return args[0][node.attrs]
        if not op.differentiable or not any(map(isbox, args)):
            return op.evaluate(node, *map(getval, args))
        if not isinstance(op, ew.Elementwise):
            return _rule(op)(node, *args)
        args = [x if partial else getval(x) for x, partial in zip(args, op.partials)]
        if self._steep is None:
            return _version_of(op)(*args)
        return _guarded(_version_of(op), args, node in self._steep)

    def apply_items(self, node: Node, items: list[Node], args: list[Boxed]) -> dict[Key, Boxed]:
        return _rule(node.op)(node, items, args, self)

    def stack(self, rows: list[Boxed]) -> Boxed:
        return _custom(lambda *own: np.array(own, dtype=float), lambda g, out, k, *_: g[k], *rows)


class AutogradProgram:
    """Has the arguments and the layout of `NativeProgram`."""

    #: The interpreter is the cost, whatever the model: about a millisecond.
    cost = 10**7

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], differentiate: Node | None = None
    ):
        self._inputs, self._outputs = inputs, outputs
        self._differentiate = differentiate and with_nudges([differentiate])[0]
        self.in_size = sum(x.size for x in inputs)
        self.out_size = sum(x.size for x in outputs) + (self.in_size if differentiate else 0)

    def _run(self, interpreter: Interpreter, x: np.ndarray) -> np.ndarray:
        interpreter.context.point = x
        results: list[np.ndarray] = []
        reshape = np.reshape if self._differentiate is None else anp.reshape

        def last(point: Boxed) -> Boxed:
            bindings, start = {}, 0
            for node in self._inputs:
                bindings[node] = reshape(point[start : start + node.size], node.shape)
                start += node.size
            *own, scalar = interpreter.run([*self._outputs, self._differentiate or ZERO], bindings)
            results.extend(np.ravel(getval(value)) for value in own)
            # Autograd would warn about a result that does not depend on the point.
            return scalar if isbox(scalar) or not isbox(point) else anp.sum(point[:0])

        with np.errstate(all="ignore"):
            if self._differentiate is None:
                last(x)
            else:
                results.append(make_vjp(last)(x)[0](np.ones(())))
        return np.concatenate([np.zeros(0), *results])

    @functools.cached_property
    def _steep(self) -> set[Node]:
        order = everything([self._differentiate or ZERO])
        return FixedElements(order, varying(order, self._inputs)).steep

    def bind(self, context: CallContext | None = None) -> BoundFunction:
        context = context or CallContext()
        quick = Interpreter(context) if self._differentiate is None else _Differentiating(context)

        def run(x: np.ndarray) -> np.ndarray:
            out = self._run(quick, x)
            if self._differentiate and np.isfinite(out[0]) and not np.isfinite(out).all():
                return self._run(_Differentiating(context, self._steep), x)
            return out

        function = PythonFunction(run, self.in_size, self.out_size)
        function.events = context.events
        return function
