"""Quick first derivatives for a Cholesky factor that serves only a normal density or its kin.

The log determinant of `K` has the slope ``K⁻¹``, and ``rᵀ K⁻¹ r`` has ``-a aᵀ`` for ``a = K⁻¹ r``.
Both together take a third of the work of going back through the factorisation. The expressions made
here have the right first derivatives only, so this is the last step before the last gradient.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import VIEW, positions_in, select
from minippl.graph.node import Node, constant, substitute, topological
from minippl.graph.reductions import total

#: Smaller matrices are factorised without LAPACK.
_SMALLEST = linalg.LARGEST_WITHOUT_LAPACK + 1


def with_quick_slopes(output: Node) -> Node:
    """The same value, in which no derivative passes through such a factor."""
    order = topological([output])
    factors = [x for x in order if x.op is linalg.cholesky and x.shape[0] >= _SMALLEST]
    if not factors:
        return output
    sums = [x for x in order if x.op is total]
    replacements: dict[Node, Node] = {}
    for factor in factors:
        lower = _Factor(factor)
        found = {x: new for x in sums if (new := lower.log_determinant(x) or lower.distance(x))}
        # If anything else needs the way back through the factor, these can take it too.
        if not _is_differentiated(factor, output, order, found):
            replacements.update(
                (x, ew.with_slopes_of(ew.stop_gradient(x), new)) for x, new in found.items()
            )
    return substitute([output], replacements)[0]


def _is_differentiated(factor: Node, output: Node, order: list[Node], ends: Iterable[Node]) -> bool:
    reached, stops = {output}, set(ends)
    for node in reversed(order):
        if node in reached and node not in stops and node.op.differentiable:
            reached.update(node.args)
    return factor in reached


def _behind_views(x: Node) -> tuple[Node, list[Node]]:
    views = []
    while x.op is VIEW:
        views.append(x)
        x = x.args[0]
    return x, views


def _positions(views: list[Node], source: Node) -> np.ndarray:
    """Where the elements of the first of a chain of views are in its source."""
    positions = positions_in(views[0] if views else source)
    for view in views:
        positions = VIEW.picked_positions(view).ravel()[positions]
    return positions


class _Factor:
    """Each method takes a sum, and if it is of its kind gives a stand-in with the same slopes."""

    def __init__(self, factor: Node):
        self._factor, self._n = factor, factor.shape[0]
        self._fixed = ew.stop_gradient(factor)
        # With its transpose added, this is the symmetric matrix that was factorised.
        halved_diagonal = np.tri(self._n) - 0.5 * np.eye(self._n)
        self._half = ew.may_vanish(factor.args[0]) * constant(halved_diagonal)

    def log_determinant(self, node: Node) -> Node | None:
        (logs,) = node.args
        if node.size > 1 or logs.op is not ew.log or logs.size != self._n:
            return None
        source, views = _behind_views(logs.args[0])
        if source is not self._factor:
            return None
        diagonal = np.arange(self._n) * (self._n + 1)
        if not np.array_equal(_positions(views, source).ravel(), diagonal):
            return None
        return total(self._half * linalg.inverse_from_factor(self._fixed))

    def distance(self, node: Node) -> Node | None:
        (squares,) = node.args
        if squares.op is not ew.square:
            return None
        vectors, views = _behind_views(squares.args[0])
        if (found := self._by_vector(vectors)) is None:
            return None
        by_vector, axis = found
        positions = _positions(views, vectors)
        if not np.array_equal(np.sort(positions, axis=None), np.arange(vectors.size)):
            return None
        if node.size == 1:
            return total(by_vector)
        owners = np.unravel_index(positions, vectors.shape)[axis]
        first, last = owners.min(node.attrs), owners.max(node.attrs)
        if node.size != by_vector.size or np.any(first != last):
            return None
        return select(by_vector, first)

    def _by_vector(self, vectors: Node) -> tuple[Node, int] | None:
        """Stand-ins for the vectors' squared lengths, and the axis that counts the vectors."""
        if vectors.op is linalg.matmul and vectors.args[1] is self._factor:  # of a precision
            rows = vectors.args[0]
            return 2 * total(rows * linalg.matmul(rows, self._half), [1]), 0
        if vectors.op is not linalg.solve_lower or vectors.attrs:
            return None
        factor, columns = vectors.args
        if factor is not self._factor:
            return None
        weights = linalg.solve_lower(self._fixed, ew.stop_gradient(vectors), transposed=True)
        return 2 * total(weights * (columns - linalg.matmul(self._half, weights)), [0]), 1
