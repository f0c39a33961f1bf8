"""Factors that Python's order of operations puts inside a product, as in ``s * X @ b``."""

from __future__ import annotations

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import reshape, transpose
from minippl.graph.node import ONE, Node

_SMALLEST_MATRIX = 256
_MOST_FACTORS = 4


def _factored(x: Node, largest: int) -> tuple[list[Node], Node]:
    """Factors of `x` that have at most `largest` elements, and what they multiply."""
    factors: list[Node] = []
    for _ in range(_MOST_FACTORS):
        if x.op is ew.negative:
            factor, x = -ONE, x.args[0]
        elif x.op is ew.multiply and min(arg.size for arg in x.args) <= largest:
            factor, rest = sorted(x.args, key=lambda arg: arg.size)
            if rest.shape != x.shape:
                break
            x = rest
        elif x.op is ew.divide and x.args[1].size <= largest and x.args[0].shape == x.shape:
            factor, x = 1 / x.args[1], x.args[0]
        else:
            break
        factors.append(factor)
    return factors, x


def out_of_square(node: Node) -> tuple[list[Node], Node] | None:
    """For ``(c * r) * r``, as ``-0.5 * r @ r`` is read: the numbers, and the array `r`."""
    if node.size == 1:
        return None
    left, right = node.args
    if left is right:
        return [], left
    (first, x), (second, y) = _factored(left, 1), _factored(right, 1)
    return (first + second, x) if x is y and x.value is None and x.shape == node.shape else None


def out_of_data(node: Node) -> Node | None:
    """A matrix product with data whose rows or columns are scaled, with the data left alone."""
    for side, operand in enumerate(node.args):
        if operand.size < _SMALLEST_MATRIX or min(operand.shape) == 1:
            continue
        factors, data = _factored(operand, max(operand.shape))
        other, outside = node.args[1 - side], []
        if not factors or data.value is None or max(other.size, node.size) >= data.size:
            continue
        for factor in factors:
            factor = reshape(factor, (1,) * (2 - factor.ndim) + factor.shape)
            if factor.shape[side] == 1:
                other = other * transpose(factor)
            else:
                outside.append(factor)
        product = linalg.matmul(other, data) if side else linalg.matmul(data, other)
        for factor in outside:
            product = product * factor
        return product
    return None
