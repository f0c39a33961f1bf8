"""Rules for the sum of a whole array, which is where a likelihood spends its time."""

from __future__ import annotations

import math

from minippl.graph import elementwise as ew
from minippl.graph.dependence import origin
from minippl.graph.indexing import GATHER, gather, is_reshape, reshape, slice_of
from minippl.graph.node import INPUT, ZERO, Node, apply, constant
from minippl.graph.reductions import total, total_log1p
from minippl.graph.rewrites.rows import FEWEST_ROWS, as_rows, merged_sum, times_vector
from minippl.graph.rewrites.squares import sum_of_squares

_DEEPEST_SPLIT = 8
_DEEPEST_LOG1P = 4
_MOST_SLOPES = 8
# Terms that are larger than this may cancel within each row, and so are not summed apart.
_LARGEST_SPLIT_TERM = 1e5


def simplify(node: Node) -> Node:
    """Split a sum into its terms, and shrink each of them if the data allow it."""
    return _by_rows(node) if node.size > 1 else reshape(_sum(node.args[0], 0, True), node.shape)


def _by_rows(node: Node) -> Node:
    """``sum(X * b, axis=1)`` as the linear predictor that it is, for one `b` or one per group."""
    (x,) = node.args
    if x.op is not ew.multiply or x.ndim != 2 or node.size < FEWEST_ROWS:
        return node
    (axis,) = node.attrs
    for data, weights in x.args, x.args[::-1]:
        if data.value is None or data.shape != x.shape:
            continue
        matrix = data.value if axis else data.value.T
        if weights.size == matrix.shape[1] and (1, *weights.shape)[axis - 2] == weights.size:
            return times_vector(matrix, weights)
        if weights.op is GATHER and weights.shape == x.shape and matrix.shape[1] <= _MOST_SLOPES:
            table, positions = weights.args
            picks = (
                gather(table, slice_of(positions, (slice(None),) * axis + (k,)))
                for k in range(matrix.shape[1])
            )
            return sum((constant(column) * pick for column, pick in zip(matrix.T, picks)), ZERO)
    return node


def lower(node: Node) -> Node:
    """Take scalars out of a sum, and turn a sum of logs into the log of a product."""
    return node if node.size > 1 else reshape(_sum(node.args[0], 0, False), node.shape)


def _sum(x: Node, depth: int, early: bool) -> Node:
    if x.value is not None or x.size == 1 or depth > _DEEPEST_SPLIT:
        return total(x)

    def part(term: Node) -> Node:
        return _sum(term, depth + 1, early) * (x.size // term.size)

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
    if x.op in (ew.add, ew.subtract) and (early or _holds_log1p(x, 0)) and not _may_cancel(x):
        left, right = map(part, x.args)
        return left + right if x.op is ew.add else left - right
    if x.op is ew.log1p_of_fraction:
        return apply(total_log1p, x.args, tuple(range(x.ndim)), ())
    return (_shrunk(x) if early and x.size >= FEWEST_ROWS else None) or total(x)


def _shrunk(x: Node) -> Node | None:
    if (
        x.op is ew.square
        and (steps := as_rows(x.args[0]))
        and (found := sum_of_squares(steps, x.size))
    ):
        return found
    steps = as_rows(x)
    return merged_sum(steps, x.size) if steps else None


def _may_cancel(x: Node) -> bool:
    """Whether a sum or a difference may be far smaller than its two sides, as ``y - mean`` is."""
    if all(arg.size == x.size and origin(arg).op is INPUT for arg in x.args):
        return True
    return _holds_large_data(x, 0)


def _holds_large_data(x: Node, depth: int) -> bool:
    if x.value is not None:
        return bool(max(x.value.max(), -x.value.min()) > _LARGEST_SPLIT_TERM)
    if x.op in (ew.add, ew.subtract, ew.negative, ew.multiply) and depth < _DEEPEST_SPLIT:
        return any(_holds_large_data(arg, depth + 1) for arg in x.args)
    return False


def _holds_log1p(x: Node, depth: int) -> bool:
    if x.op in (ew.add, ew.subtract, ew.negative) and depth < _DEEPEST_LOG1P:
        return any(_holds_log1p(arg, depth + 1) for arg in x.args)
    return x.op is ew.log1p_of_fraction
