"""The second back end: our graph, interpreted with `autograd.numpy`.

It shares neither derivative rules nor rewrites with native code, which makes it an oracle for them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from minippl.graph import elementwise as ew
from minippl.graph import linalg, ode
from minippl.graph.external import CallContext, call, call_through_gate
from minippl.graph.indexing import GATHER, SCATTER, VIEW, is_reshape, parts_of, whole_positions
from minippl.graph.interpreter import Interpreter, evaluate
from minippl.graph.node import ITEM, ZERO, Node, item
from minippl.graph.reductions import largest, total
from minippl.target import BoundFunction, PythonFunction

# Called with the cotangent, the result, the argument's number and all of the arguments.
Pullback = Callable[..., Any]


@primitive
def _custom(function: Callable[..., Any], pullback: Pullback, *args: Any) -> Any:
    return function(*args)


def _custom_vjps(argnums: Sequence[int], out: Any, args: Any, _: Any) -> Callable[[Any], Any]:
    return lambda g: tuple(args[1](g, out, k - 2, *args[2:]) for k in argnums)


defvjp_argnums(_custom, _custom_vjps)


def _sum_to(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    x = np.sum(x, axis=tuple(range(np.ndim(x) - len(shape))))
    return np.sum(x, axis=tuple(k for k, n in enumerate(shape) if n == 1), keepdims=True)


def _difference(function: Callable[[np.ndarray], Any], x: np.ndarray, step: Any) -> np.ndarray:
    """The change in `function` per `step`, by five-point central differences."""
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / 12


def _by_differences(op: ew.Elementwise) -> Callable[..., Any]:
    """For the functions that autograd lacks."""

    def pullback(g: Any, out: Any, k: int, *args: Any) -> Any:
        x = args[k]
        # Small against the distance to 0 and to 1, where these functions have their edges.
        step = 1e-3 * np.where((x == 0) | (x == 1), 1e-3, np.minimum(abs(x), abs(x - 1)))
        slope = _difference(lambda y: op.function(*args[:k], y, *args[k + 1 :]), x, step) / step
        return _sum_to(g * slope, np.shape(x))

    return functools.partial(_custom, op.function, pullback)


def _absorbing_multiply(x: Any, y: Any) -> Any:
    return x * _where((getval(x) == 0) & ~np.isfinite(getval(y)), 0.0, y)


def _where(condition: Any, x: Any, y: Any) -> Any:
    # autograd's own does not undo broadcasting.
    def pullback(g: Any, out: Any, k: int, *args: Any) -> Any:
        return _sum_to(np.where(holds != k, g, 0.0), np.shape(args[k]))

    holds = getval(condition) != 0
    return _custom(functools.partial(np.where, holds), pullback, x, y)


def _expit(x: Any) -> Any:
    return anp.exp(-anp.logaddexp(0.0, -x))


_OWN: dict[str, Callable[..., Any]] = {
    "where": _where,
    "maximum": lambda x, y: _where((getval(x) < getval(y)) | np.isnan(getval(y)), y, x),
    "minimum": lambda x, y: _where((getval(x) > getval(y)) | np.isnan(getval(y)), y, x),
    "absorbing_multiply": _absorbing_multiply,
    "absolute": lambda x: x * np.sign(getval(x)),
    "may_vanish": lambda x: x,
    "named": lambda x: x,
    "fmod": lambda x, y: x - y * np.trunc(getval(x) / getval(y)),
    "cbrt": lambda x: np.sign(getval(x)) * anp.abs(x) ** (1 / 3),
    "softplus": lambda x: anp.logaddexp(0.0, x),
    "expit": _expit,
}


@functools.cache
def _version_of(op: ew.Elementwise) -> Callable[..., Any]:
    if op.name in _OWN:
        return _OWN[op.name]
    if isinstance(getattr(np, op.name, None), np.ufunc):
        return getattr(anp, op.name)
    if op.name in ("gammaln", "psi", "erf", "erfc", "erfinv", "erfcinv"):
        import autograd.scipy.special

        return getattr(autograd.scipy.special, op.name)
    return _by_differences(op)


def _guarded(function: Callable[..., Any], args: list[Any]) -> Any:
    """`function`, such that an element with no effect on the result sends back no NaN."""

    def pullback(g: Any, out: Any, k: int, *plain: Any) -> Any:
        spread = [np.array(x) for x in np.broadcast_arrays(*plain)]
        vjp, _ = make_vjp(lambda x: function(*spread[:k], x, *spread[k + 1 :]))(spread[k])
        return _sum_to(np.where(g == 0, 0.0, vjp(g)), np.shape(plain[k]))

    return _custom(function, pullback, *args)


def _take(x: Any, positions: np.ndarray) -> Any:
    def pullback(g: Any, *_: Any) -> Any:
        return np.bincount(positions.ravel(), np.ravel(g), np.size(getval(x))).reshape(anp.shape(x))

    return _custom(lambda array: np.ravel(array)[positions], pullback, x)


class _Differentiating(Interpreter):
    def __init__(self, context: CallContext, guarded: bool = False):
        super().__init__(context)
        self.guarded = guarded

    def apply(self, node: Node, args: list[Any]) -> Any:
        op = node.op
        if op is ITEM:
            return args[0][node.attrs]
        if not op.differentiable or not any(map(isbox, args)):
            return op.evaluate(node, *map(getval, args))
        if isinstance(op, ew.Elementwise):
            args = [x if partial else getval(x) for x, partial in zip(args, op.partials)]
            return _guarded(_version_of(op), args) if self.guarded else _version_of(op)(*args)
        if op is VIEW:
            if is_reshape(node):
                return anp.reshape(args[0], node.shape)
            return _take(args[0], node.attrs.positions(node.shape))
        if op is GATHER:
            return _take(args[0], whole_positions(getval(args[1]), node.args[0].size))
        if op is SCATTER:
            return self._scatter(node, args)
        if op is total or op is largest:
            return (anp.sum if op is total else anp.max)(args[0], axis=node.attrs)
        if op is linalg.matmul:
            return anp.dot(*args)
        plain = op.evaluate(node, *map(getval, args))
        if np.isnan(plain).any():
            return plain
        lower = _where(np.tri(len(plain)), args[0], 0.0)
        if op is linalg.cholesky:
            return anp.linalg.cholesky(lower + anp.tril(lower, -1).T)
        return anp.linalg.solve(lower.T if node.attrs else lower, args[1])

    def _scatter(self, node: Node, args: list[Any]) -> Any:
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

    def apply_items(self, node: Node, items: list[Node], args: list[Any]) -> dict[Any, Any]:
        plain = [getval(x) for x in args]
        if node.op is ode.ODE:
            return {"states": _solve_ode(node, items[0], args)}
        if node.op is call:
            return self._call(node, items, args)
        if node.op is not linalg.solve:
            return super().apply_items(node, items, args)
        found = super().apply_items(node, items, plain)
        if np.isfinite(found["log_det"]):
            found.update(solution=anp.linalg.solve(*args), log_det=anp.linalg.slogdet(args[0])[1])
        return found

    def _call(self, node: Node, items: list[Node], args: list[Any]) -> dict[Any, Any]:
        shape = next((x.shape for x in items if x.attrs == "value"), None)
        boxed = [k for k, x in enumerate(args[1:]) if isbox(x) and shape is not None]
        jacobians = [item(node, k, (*(shape or ()), *node.args[k + 1].shape)) for k in boxed]
        found = call_through_gate(node, items + jacobians, [getval(x) for x in args], self.context)
        if boxed:
            value = found["value"]
            found["value"] = _custom(
                lambda *_: value,
                lambda g, out, k, *_: np.tensordot(g, found[k], np.ndim(out)),
                *args[1:],
            )
        return found

    def stack(self, rows: list[Any]) -> Any:
        return _custom(lambda *own: np.array(own, dtype=float), lambda g, out, k, *_: g[k], *rows)


def _solve_ode(node: Node, states: Node, args: list[Any]) -> Any:
    inputs, outputs = ode.expand(node, [states])

    def solution(*values: Any) -> Any:
        return evaluate(outputs, dict(zip(inputs, values)))[0]

    def pullback(g: Any, out: Any, k: int, *values: Any) -> Any:
        def moved(x: np.ndarray) -> Any:
            return np.sum(g * solution(*values[:k], x, *values[k + 1 :]))

        x = np.asarray(values[k])
        steps = np.diag(1e-3 * np.where(x == 0, 1e-2, abs(x)).ravel())
        slopes = [_difference(moved, x, step.reshape(x.shape)) / step.max() for step in steps]
        return np.reshape(slopes, x.shape)

    return _custom(solution, pullback, *args)


class AutogradProgram:
    """Has the arguments and the layout of `NativeProgram`."""

    #: The interpreter is the cost, whatever the model.
    cost = 10**6

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], differentiate: Node | None = None
    ):
        self._inputs, self._outputs, self._differentiate = inputs, outputs, differentiate
        self.in_size = sum(x.size for x in inputs)
        self.out_size = sum(x.size for x in outputs) + (self.in_size if differentiate else 0)

    def _run(self, interpreter: Interpreter, x: np.ndarray) -> np.ndarray:
        interpreter.context.point = x
        results: list[np.ndarray] = []
        reshape = np.reshape if self._differentiate is None else anp.reshape

        def last(point: Any) -> Any:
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

    def bind(self, context: CallContext | None = None) -> BoundFunction:
        context = context or CallContext()
        quick = Interpreter(context) if self._differentiate is None else _Differentiating(context)
        guarded = _Differentiating(context, guarded=True)

        def run(x: np.ndarray) -> np.ndarray:
            out = self._run(quick, x)
            spoilt = self._differentiate and np.isfinite(out[0]) and np.isnan(out).any()
            return self._run(guarded, x) if spoilt else out

        function = PythonFunction(run, self.in_size, self.out_size)
        function.events = context.events
        return function
