"""Rules that look at one operation and its arguments."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import GATHER, VIEW, gather, view
from minippl.graph.node import ONE, OPS, ZERO, Node, Op, constant
from minippl.graph.reductions import total
from minippl.graph.rewrites import constants, links, pieces, products, scales, sums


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
    if bottom.op is ew.sqrt and bottom.size == x.size > 1:
        variance = bottom.args[0]
        return ew.square(top) * ew.where(variance >= 0, 1 / variance, np.nan)
    return ew.square(top * _on_the_table(1 / bottom))


def _less(node: Node) -> Node:
    """Checking that a root is positive and finite needs no root."""
    x, y = node.args
    if x is ZERO and y.op is ew.sqrt:
        return y.args[0] > 0
    if x.op is ew.sqrt and y is constant(np.inf):
        return (x.args[0] >= 0) & (x.args[0] < y)
    return node


def _log(node: Node) -> Node:
    """Logs that undo a change of variables. They are quicker, and exact where it would overflow."""
    (x,) = node.args
    if x.op is ew.exp:
        return x.args[0]
    if undone := links.log_of(x):
        return undone
    if x.op is ew.multiply:
        for data, factor in x.args, x.args[::-1]:
            if factor.size < x.size and data.value is not None and (data.value > 0).all():
                return ew.log(data) + _log(ew.log(factor))
    if x.op.picks and x.args[0].op is ew.exp:
        return x.op.rebuild(x, [x.args[0].args[0], *x.args[1:]])
    if x.op is GATHER and x.args[0].size < x.size:
        table = ew.log(x.args[0])
        return gather(_log(table), x.args[1])
    return 0.5 * ew.log(x.args[0]) if x.op is ew.sqrt else node


def _log1p(node: Node) -> Node:
    (x,) = node.args
    if x.op is ew.negative and (undone := links.log_of_rest(x.args[0])):
        return undone
    return ew.softplus(x.args[0]) if x.op is ew.exp else node


def _on_the_table(node: Node) -> Node:
    """``f(table[index])`` as ``f(table)[index]``, when the table is the shorter."""
    arrays = [arg for arg in node.args if arg.shape]
    if len(arrays) != 1 or arrays[0].op is not GATHER:
        return node
    table, positions = arrays[0].args
    if table.size >= positions.size:
        return node
    return gather(
        node.op.rebuild(node, [table if arg.shape else arg for arg in node.args]), positions
    )


def _view(node: Node) -> Node:
    """``table[index][:, k]`` as one look-up."""
    (x,) = node.args
    if x.op is not GATHER or x.args[1].value is None or node.size >= x.size:
        return pieces.taken_out(node) or node
    return gather(x.args[0], view(x.args[1], node.shape, node.attrs))


def _gather(node: Node) -> Node:
    """``table[first][second]`` as one look-up."""
    x, positions = node.args
    if x.op is not GATHER or x.args[1].value is None or positions.value is None:
        return node
    return gather(x.args[0], gather(x.args[1], positions))


def _quotient(node: Node) -> Node:
    if (folded := constants.arithmetic(node)) is not node:
        return folded
    return _on_the_table(links.logistic(node) or node)


def _power(node: Node) -> Node:
    folded = constants.arithmetic(node)
    return _on_the_table(node) if folded is node else folded


def _product(node: Node) -> Node:
    if (found := scales.out_of_square(node)) is None:
        return constants.arithmetic(node)
    factors, root = found
    return math.prod(factors, start=ONE) * _square(ew.square(root))


def _matrix_product(node: Node) -> Node:
    folded = constants.product(node)
    return (scales.out_of_data(node) or node) if folded is node else folded


def _softplus(node: Node) -> Node:
    (x,) = node.args
    return ew.where(x > 0, x, 0) + ew.log1p_of_fraction(ew.decay(x))


def _expit(node: Node) -> Node:
    (x,) = node.args
    tail = ew.decay(x)
    above = x.args[0] < 0 if x.op is ew.negative else x > 0
    return ew.where(above, 1, tail) * (1 / (1 + tail))


def _logaddexp(node: Node) -> Node:
    x, y = node.args
    return ew.where(x > y, x, y) + ew.log1p_of_fraction(ew.decay(ew.gap(x, y)))


def _unwrap(node: Node) -> Node:
    return node.args[0]


SIMPLIFYING: dict[Op, Callable[[Node], Node]] = {
    **dict.fromkeys((ew.exp, ew.sqrt, ew.expit, ew.softplus), _on_the_table),
    ew.power: _power,
    ew.divide: _quotient,
    **dict.fromkeys((ew.add, ew.subtract), constants.arithmetic),
    ew.multiply: _product,
    linalg.matmul: _matrix_product,
    GATHER: _gather,
    OPS["log_outcome"]: links.log_outcome,
    ew.NAMED: _unwrap,
    VIEW: _view,
    ew.less: _less,
    ew.log: _log,
    ew.log1p: _log1p,
    ew.square: _square,
    total: sums.simplify,
}
LOWERING: dict[Op, Callable[[Node], Node]] = {
    linalg.matmul: products.lower,
    total: lambda node: products.from_sum(node) or sums.lower(node),
    ew.softplus: _softplus,
    ew.expit: _expit,
    ew.logaddexp: _logaddexp,
    ew.stop_gradient: _unwrap,
    ew.may_vanish: _unwrap,
    ew.nudged: _unwrap,
    ew.with_slopes_of: _unwrap,
    ew.NAMED: _unwrap,
}
