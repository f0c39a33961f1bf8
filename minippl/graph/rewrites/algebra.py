"""Rules that look at one operation and its arguments."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import is_reshape, reshape, slice_of
from minippl.graph.node import ONE, ZERO, Node, Op, Shape, apply, constant
from minippl.graph.reductions import total, total_log1p

_WIDEST_UNROLLED_PRODUCT = 32
_SMALLEST_FOR_BLAS = 16
_DEEPEST_SPLIT = 40


def _matmul(node: Node) -> Node:
    """A thin product becomes elementwise work, which can share a loop with what follows."""
    a, b = node.args
    (n, k), m = a.shape, b.shape[1]
    if min(n, k, m) >= _SMALLEST_FOR_BLAS:
        return node
    if k <= _WIDEST_UNROLLED_PRODUCT and min(n, m) == 1:
        long, short = (a, b) if m == 1 else (b, a)
        if long.value is not None and node.size >= _SMALLEST_FOR_BLAS:
            columns = long.value.T if m == 1 else long.value
            weights = reshape(short, (k,))
            terms = (constant(column) * slice_of(weights, j) for j, column in enumerate(columns))
            return reshape(sum(terms, ZERO), node.shape)
    return total(reshape(a, (n, k, 1)) * b, [1])


def _square(node: Node) -> Node:
    """The square of a quotient, by way of a reciprocal that is shared or is data.

    A bare quotient is left as it is, since a `floor` or a comparison may depend on its last bit.
    """
    (x,) = node.args
    if x.op is not ew.divide or x.args[0] is ONE:
        return node
    top, bottom = x.args
    if bottom.value is not None and not np.all(np.abs(bottom.value) > 1e-300):
        return node
    return ew.square(top * (1 / bottom))


def _log(node: Node) -> Node:
    """Logs that undo a change of variables. They are quicker, and exact where it would overflow."""
    (x,) = node.args
    if x.op is ew.exp:
        return x.args[0]
    if x.op is ew.expit:
        return -ew.softplus(-x.args[0])
    if x.op is ew.subtract and x.args[0] is ONE and x.args[1].op is ew.expit:
        return -ew.softplus(x.args[1].args[0])
    return 0.5 * ew.log(x.args[0]) if x.op is ew.sqrt else node


def _log1p(node: Node) -> Node:
    (x,) = node.args
    if x.op is ew.negative and x.args[0].op is ew.expit:
        return -ew.softplus(x.args[0].args[0])
    return ew.softplus(x.args[0]) if x.op is ew.exp else node


def _spread_sum(x: Node, shape: Shape, depth: int, split: bool) -> Node:
    """The sum of `x` broadcast to `shape`, with all that repeats taken out of the loop."""
    if x.size < math.prod(shape):
        return _spread_sum(x, x.shape, depth, split) * (math.prod(shape) // x.size)
    if x.value is not None or x.size == 1 or depth > _DEEPEST_SPLIT:
        return total(x)

    def part(term: Node) -> Node:
        return _spread_sum(term, x.shape, depth + 1, split)

    if is_reshape(x):
        return part(x.args[0])
    if x.op is ew.negative:
        return -part(x.args[0])
    if x.op is ew.multiply:
        for factor, other in x.args, x.args[::-1]:
            # A factor of 0 or infinity would hide, or make, a NaN among the terms.
            if factor.size == 1 and (
                factor.value is None or 0 < abs(factor.value.item()) < math.inf
            ):
                return reshape(factor, ()) * part(other)
    if x.op in (ew.add, ew.subtract) and (split or _holds_log1p(x)):
        return x.op(*map(part, x.args))  # type: ignore[operator]
    if x.op is ew.log1p and x.args[0].op is ew.decay:
        return apply(total_log1p, x.args, tuple(range(x.ndim)), ())
    return total(x)


def _holds_log1p(x: Node, depth: int = 0) -> bool:
    if x.op in (ew.add, ew.subtract, ew.negative) and depth < 4:
        return any(_holds_log1p(arg, depth + 1) for arg in x.args)
    return x.op is ew.log1p and x.args[0].op is ew.decay


def _sum(split: bool) -> Callable[[Node], Node]:
    def rule(node: Node) -> Node:
        (x,) = node.args
        if node.size == 1:
            return reshape(_spread_sum(x, x.shape, 0, split), node.shape)
        return node

    return rule


def _softplus(node: Node) -> Node:
    (x,) = node.args
    return ew.where(x > 0, x, 0) + ew.log1p(ew.decay(x))


def _expit(node: Node) -> Node:
    (x,) = node.args
    tail = ew.decay(x)
    above = x.args[0] < 0 if x.op is ew.negative else x > 0
    return ew.where(above, 1, tail) * (1 / (1 + tail))


def _logaddexp(node: Node) -> Node:
    x, y = node.args
    return ew.where(x > y, x, y) + ew.log1p(ew.decay(ew.gap(x, y)))


def _unwrap(node: Node) -> Node:
    return node.args[0]


SIMPLIFYING: dict[Op, Callable[[Node], Node]] = {
    linalg.matmul: _matmul,
    ew.NAMED: _unwrap,
    ew.log: _log,
    ew.log1p: _log1p,
    ew.square: _square,
    total: _sum(split=True),
}
LOWERING: dict[Op, Callable[[Node], Node]] = {
    linalg.matmul: _matmul,
    total: _sum(split=False),
    ew.softplus: _softplus,
    ew.expit: _expit,
    ew.logaddexp: _logaddexp,
    ew.stop_gradient: _unwrap,
    ew.may_vanish: _unwrap,
}
