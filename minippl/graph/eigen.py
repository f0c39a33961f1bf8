"""Eigenvalues and eigenvectors of a symmetric matrix.

The derivative of an eigenvector divides by the gaps between eigenvalues. For a smooth function of
the matrix the quotients stay finite as a gap closes, but rounding leaves nothing of them. So
derivatives, though never values, are taken at a matrix nearby whose eigenvalues are kept apart.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import gather, positions_in, reshape, transpose
from minippl.graph.linalg import matmul
from minippl.graph.node import (
    ZERO,
    Evaluator,
    Key,
    Node,
    NoDerivative,
    Op,
    Share,
    apply,
    constant,
    item,
)
from minippl.graph.reductions import all_true, largest, total

# The least gap, as a fraction of the eigenvalue: near the root of the rounding error, which
# balances that error against the effect of the move. Then the same, of the largest eigenvalue.
_LEAST_GAP, _LEAST_GAP_NEAR_ZERO = 2e-8, 1e-13


def _refuse(*_: Node) -> NoReturn:
    raise NoDerivative(
        "The vectors of np.linalg.svd and np.linalg.eigh have first derivatives only."
    )


#: The identity, on the gaps: differentiating them again would divide rounding by their squares.
final = ew.Elementwise("eigenvalue_gap", np.positive, _refuse, expand=lambda x: x)


class Eigh(Op):
    """The items ``"values"``, increasing, and ``"vectors"``, of a finite, symmetric matrix."""

    has_items = True

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 9 * node.args[0].shape[0] ** 3

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        return dict(zip(("values", "vectors"), np.linalg.eigh(values[0])))

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        # Giles (2008), "An extended collection of matrix derivative results", section 3.1.
        n = node.args[0].shape[0]
        values, vectors = item(node, "values", (n,)), item(node, "vectors", (n, n))
        scaled = vectors * g["values"] if "values" in g else ZERO
        if "vectors" in g:
            apart = values + separation(values)
            gaps = final(apart - reshape(apart, (n, 1)))
            turns = matmul(transpose(vectors), g["vectors"])
            scaled += matmul(vectors, ew.where(np.eye(n), 0, (turns - transpose(turns)) / gaps)) / 2
        return [matmul(scaled, transpose(vectors))]


EIGH = Eigh("eigh")


def separation(values: Node) -> Node:
    """The least amounts to add to increasing values so that no two are close."""
    n, sizes = values.size, ew.absolute(values)
    scale = largest(sizes)
    gaps = _LEAST_GAP * sizes + ew.where(scale > 0, _LEAST_GAP_NEAR_ZERO * scale, _LEAST_GAP)
    # Each value must clear every earlier one by all of the gaps between them.
    lowered = values - total(gaps * constant(np.tri(n)), [1])
    return ew.stop_gradient(largest(ew.where(np.tri(n), lowered, -math.inf), [1]) - lowered)


def leading_signs(vectors: Node) -> Node:
    """The sign of the largest element of each column."""
    sizes, positions = ew.absolute(vectors), positions_in(vectors)
    leading = -largest(ew.where(ew.equal(sizes, largest(sizes, [0])), -positions, -math.inf), [0])
    return ew.sign(gather(vectors, leading))


def eigh(matrix: Node) -> list[Node]:
    """The eigenvalues in increasing order and their vectors. Only the lower triangle is read.

    The largest element of each vector is positive.
    """
    n = matrix.shape[0]
    symmetric = ew.where(np.tri(n), matrix, transpose(matrix))
    # LAPACK promises nothing about a matrix that is not finite.
    finite = all_true(ew.isfinite(symmetric))
    node = apply(EIGH, (ew.finite_part(symmetric),), None, ())
    values, vectors = item(node, "values", (n,)), item(node, "vectors", (n, n))
    spoilt = ew.where(finite, 1, math.nan)
    signs = leading_signs(vectors)
    return [ew.nudged(values, separation(values)) * spoilt, vectors * (signs * spoilt)]
