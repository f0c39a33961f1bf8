"""Eigenvalues and eigenvectors of a symmetric matrix, by Jacobi's method.

Each turn rotates disjoint pairs of axes at once, and then pairs them anew as in a round-robin
tournament (Brent and Luk 1985). Derivatives come from first-order perturbation theory.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.loops import repeat
from minippl.graph.node import ZERO, Node, constant
from minippl.graph.traced import Traced, as_node

_MOST_SWEEPS = 40
_TOLERANCE = 1e-16


def _next_round(n: int) -> np.ndarray:
    """The order that gives each even place a new partner in the odd place after it."""
    circle = [*range(2, n, 2), *range(n - 1, 0, -2)]
    order = np.arange(n)
    order[circle] = np.roll(circle, 1)
    return order


def _rotations(symmetric: Any) -> Any:
    """An orthogonal matrix that makes `symmetric`, of even size, diagonal."""
    n = len(symmetric)
    order, own = _next_round(n), np.arange(n)
    partner, side = own ^ 1, 2.0 * (own % 2) - 1
    kept = np.ones((n, n))
    kept[own, partner] = 0  # exactly, so that rounding cannot keep the loop going

    def turn(carries: list[Node]) -> tuple[Node, list[Node]]:
        a, vectors, count = map(Traced, carries)
        coupling, gap = a[own[::2], own[1::2]], np.diag(a)[1::2] - np.diag(a)[::2]
        angle = np.where(coupling == 0, 0, np.arctan(2 * coupling / gap) / 2)
        cos, sin = np.repeat(np.cos(angle), 2), side * np.repeat(np.sin(angle), 2)

        def rotated(m: Any) -> Any:
            return m * cos + m[:, partner] * sin

        b = (rotated(rotated(a).T) * kept)[np.ix_(order, order)]
        unfinished = np.max(abs(b) * (1 - np.eye(n))) > _TOLERANCE * np.max(abs(b))
        go_on = unfinished & (count < _MOST_SWEEPS * n)
        return as_node(go_on), [as_node(x) for x in (b, rotated(vectors)[:, order], count + 1)]

    return Traced(repeat(turn, [as_node(symmetric), constant(np.eye(n)), ZERO])[1])


def eigh(matrix: Node) -> list[Node]:
    """The eigenvalues in increasing order and their vectors. Only the lower triangle is read."""
    n = matrix.shape[0]
    given: Any = Traced(matrix)
    a = np.where(np.tri(n), given, given.T)
    # An added axis is coupled to no other, so its vector stays apart and sorts last.
    padded = _rotations(np.pad(Traced(ew.stop_gradient(a.node)), (0, n % 2)))  # type: ignore[call-overload]
    basis = padded[:n]
    nearly_diagonal = basis.T @ a @ basis
    values = np.diag(nearly_diagonal)
    order = np.argsort(np.where(np.any(basis, axis=0), values, np.inf))[:n]

    fixed: Any = Traced(ew.stop_gradient(nearly_diagonal.node))
    gaps = np.diag(fixed) - np.diag(fixed)[:, None]
    mixing = (nearly_diagonal - fixed) * np.where(gaps == 0, 0, 1 / gaps)
    vectors = (basis + basis @ mixing)[:, order]
    largest = vectors[np.argmax(abs(vectors), axis=0), np.arange(n)]
    return [as_node(values[order]), as_node(vectors * np.sign(largest))]
