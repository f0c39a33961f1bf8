"""The singular value decomposition.

As with eigenvectors, derivatives are taken at a matrix nearby whose values are kept apart.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.eigen import final, leading_signs, separation
from minippl.graph.indexing import reshape, slice_of, transpose
from minippl.graph.linalg import matmul
from minippl.graph.node import ZERO, Evaluator, Key, Node, Op, Share, apply, item
from minippl.graph.reductions import all_true

_BACKWARDS = slice(None, None, -1)


class Svd(Op):
    """The items ``"u"``, ``"s"`` and ``"vt"`` of a finite matrix that is at least as wide as tall.

    The values decrease, and there is one row of ``"vt"`` for each.
    """

    has_items = True

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        n, m = node.args[0].shape
        return 6 * m * n**2 + 20 * n**3

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        return dict(zip(("u", "s", "vt"), np.linalg.svd(values[0], full_matrices=False)))

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        # Townsend (2016), "Differentiating the singular value decomposition".
        u, s, vt = _items(node)
        n, m = vt.shape
        share = matmul(u * g["s"], vt) if "s" in g else ZERO
        if "u" not in g and "vt" not in g:
            return [share]
        apart = s + _separation(s)
        column = reshape(apart, (n, 1))
        left = matmul(transpose(u), g["u"]) if "u" in g else ZERO
        right = matmul(vt, transpose(g["vt"])) if "vt" in g else ZERO
        turns = (left - transpose(left)) * apart + column * (right - transpose(right))
        inner = ew.where(np.eye(n), 0, turns / final((apart - column) * (apart + column)))
        outer = matmul(inner, vt)
        if "vt" in g and m > n:
            outer += (g["vt"] - matmul(transpose(right), vt)) / column
        return [share + matmul(u, outer)]


SVD = Svd("svd")


def _items(node: Node) -> tuple[Node, Node, Node]:
    n, m = node.args[0].shape
    return item(node, "u", (n, n)), item(node, "s", (n,)), item(node, "vt", (n, m))


def _separation(values: Node) -> Node:
    return slice_of(separation(slice_of(values, _BACKWARDS)), _BACKWARDS)


def svd(matrix: Node) -> list[Node]:
    """NumPy's three results for ``full_matrices=False``.

    The largest element of each left vector is positive.
    """
    is_tall = matrix.shape[0] > matrix.shape[1]
    # LAPACK promises nothing about a matrix that is not finite.
    spoilt = ew.where(all_true(ew.isfinite(matrix)), 1, math.nan)
    wide = ew.finite_part(transpose(matrix) if is_tall else matrix)
    u, s, vt = _items(apply(SVD, (wide,), None, ()))
    if is_tall:
        u, vt = transpose(vt), transpose(u)
    signs = leading_signs(u) * spoilt
    return [u * signs, ew.nudged(s, _separation(s)) * spoilt, vt * reshape(signs, (s.size, 1))]
