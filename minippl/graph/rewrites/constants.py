"""Data that are all zeros or all ones, as a switch that turns a term on or off is.

A product with zero is never dropped, since it is NaN where the other factor is not finite. It
shrinks to the one number that says so.
"""

from __future__ import annotations

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import VIEW, broadcast_to, is_reshape, reshape, view
from minippl.graph.node import ONE, ZERO, Node
from minippl.graph.reductions import total

#: Operations that are finite wherever their arguments are, but for overflow. Only the first kind
#: can make a finite result of an infinite argument.
_SATURATING = (ew.exp, ew.expm1, ew.expit, ew.softplus, ew.tanh, ew.arctan)
_PLAIN = (ew.add, ew.subtract, ew.multiply, ew.negative, ew.square, ew.absolute, ew.sin, ew.cos)
_DEEPEST = 8


def _as_number(x: Node) -> Node:
    """One number in place of an array that is known to hold it throughout, or else the array."""
    if x.op is VIEW and not any(x.attrs.steps):
        return view(x.args[0], (), x.attrs._replace(steps=()))
    if x.value is None or not x.shape:
        return x
    first = x.value.flat[0]
    if first not in (0, 1) or first != x.value.flat[-1] or np.any(x.value != first):
        return x
    return ONE if first else ZERO


def _vanishes(x: Node) -> bool:
    """Whether each element is 0 or NaN."""
    while is_reshape(x):
        x = x.args[0]
    x = _as_number(x)
    return x is ZERO or (x.op is ew.multiply and ZERO in x.args)


def _is_finite_data(x: Node) -> bool:
    return x.value is not None and bool(np.isfinite(x.value).all())


def _by_data(x: Node) -> Node | None:
    """The latent operand, if `x` is the product of a matrix of finite data and a vector."""
    while is_reshape(x):
        x = x.args[0]
    if x.op is linalg.matmul:
        a, b = x.args
        if x.shape[1] == 1 and _is_finite_data(a):
            return b
        if x.shape[0] == 1 and _is_finite_data(b):
            return a
    return None


def _times_zero(x: Node, saturates: bool = False, depth: int = 0) -> Node | None:
    """The one number that each element of ``x * 0`` is, if they must all be the same.

    On the way to an operation that `saturates`, infinity counts as an overflow, and so as finite.
    """
    if _is_finite_data(x):
        return ZERO
    if source := x if x.size == 1 else _by_data(x):
        return total(ew.where(ew.equal(source, source), 0, source) if saturates else source * ZERO)
    if depth == _DEEPEST or x.op not in _SATURATING + _PLAIN:
        return None
    found, saturates = ZERO, saturates or x.op in _SATURATING
    for arg in x.args:
        if (own := _times_zero(_as_number(arg), saturates, depth + 1)) is None:
            return None
        found += own
    return found


def arithmetic(node: Node) -> Node:
    """For an elementwise operation."""
    if not node.shape:
        return node
    args = [_as_number(x) for x in node.args]
    if node.op is ew.multiply and ZERO in args and (zero := _times_zero(args[args[0] is ZERO])):
        return broadcast_to(zero * ZERO, node.shape)
    if tuple(args) == node.args:
        return node
    return broadcast_to(node.op.rebuild(node, args), node.shape)


def product(node: Node) -> Node:
    """For a matrix product, of which each element reads a whole row and a whole column."""
    a, b = node.args
    if not (_vanishes(a) or _vanishes(b)):
        return node
    if _is_finite_data(a):
        return broadcast_to(total(b * ZERO, [0]), node.shape)
    if _is_finite_data(b):
        return broadcast_to(reshape(total(a * ZERO, [1]), (a.shape[0], 1)), node.shape)
    return node
