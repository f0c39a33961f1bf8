"""Linear algebra on padded vectors. `n` is a length in groups; a matrix is rows laid end to end.

It stands in for LAPACK, whose Python wrappers cost more than these small problems and hold the
GIL, and whose results can depend on the number of cores.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.language import inlined, kernel
from minippl.inference.kernels.layout import LANES
from minippl.inference.kernels.pointers import Vector, scalars, total, totals, zeros


@inlined
def copy(out: Vector, source: Vector, n: int) -> None:
    """Copy forward, so `out` may overlap the start of `source`."""
    for i in range(n):
        out[i] = source[i]


@kernel
def clear(out: Vector, n: int) -> None:
    """Fill with zeros."""
    for i in range(n):
        out[i] = zeros()


@kernel
def multiply(out: Vector, factor: float, source: Vector, n: int) -> None:
    """``out = factor * source``."""
    for i in range(n):
        out[i] = factor * source[i]


@inlined
def add_multiple(out: Vector, factor: float, source: Vector, n: int) -> None:
    """``out += factor * source``."""
    for i in range(n):
        out[i] += factor * source[i]


@inlined
def dot(a: Vector, b: Vector, n: int) -> float:
    """The inner product."""
    even = odd = zeros()  # two sums, so that each addition need not wait for the last
    for i in range(n):
        even, odd = odd, even + a[i] * b[i]
    return total(even + odd)


@kernel
def project(out: Vector, rows: Vector, count: int, vector: Vector, n: int) -> None:
    """``out[:count] = rows @ vector``. The rest of its last group is cleared."""
    for group in range((count + LANES - 1) // LANES):
        left = count - LANES * group
        r0, r1, r2, r3 = _four_rows(rows + LANES * group * n, left, n)
        a = b = c = d = zeros()
        for i in range(n):
            v = vector[i]
            a, b, c, d = a + r0[i] * v, b + r1[i] * v, c + r2[i] * v, d + r3[i] * v
        out[group] = totals(a, b, c, d, left)


@kernel
def combine(out: Vector, rows: Vector, count: int, weights: Vector, n: int) -> None:
    """``out += weights[:count] @ rows``. The rest of the last group of weights must be zero."""
    for group in range((count + LANES - 1) // LANES):
        r0, r1, r2, r3 = _four_rows(rows + LANES * group * n, count - LANES * group, n)
        w = scalars(weights + group)
        a, b, c, d = w[0], w[1], w[2], w[3]
        for i in range(n):
            out[i] += (a * r0[i] + b * r1[i]) + (c * r2[i] + d * r3[i])


@inlined
def _four_rows(first: Vector, left: int, n: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The next rows. The first stands in for any that are missing, so one loop serves for all."""
    return first, first + n * (left > 1), first + 2 * n * (left > 2), first + 3 * n * (left > 3)


@kernel
def cholesky(matrix: Vector, size: int, ridge: float, n: int) -> None:
    """Replace a Gram matrix by the upper triangular R with ``R.T @ R = matrix + ridge * I``."""
    for j in range(size):
        row = matrix + j * n
        entries = scalars(row)
        entries[j] += ridge
        for k in range(j):
            above = matrix + k * n
            add_multiple(row, -scalars(above)[j], above, n)
        for k in range(j):
            entries[k] = 0.0
        if not entries[j] > ridge:  # only through rounding
            entries[j] = ridge
        multiply(row, 1.0 / math.sqrt(entries[j]), row, n)


@kernel
def orthogonalise(rows: Vector, follower: Vector, size: int, norms: Vector, n: int) -> None:
    """Rotate pairs of rows until all are orthogonal, which is the one-sided Jacobi SVD.

    The rows of `follower` undergo the same rotations, unless it is `rows`. `norms` receives the
    squared singular values.
    """
    squares = scalars(norms)
    follows = follower != rows
    for _ in range(30):
        least, most, worst = math.inf, 0.0, 0.0
        for j in range(size):
            squares[j] = dot(rows + j * n, rows + j * n, n)
            least, most = min(least, squares[j]), max(most, squares[j])
        # The more the lengths differ, the more a small angle leaks into a short row.
        tolerance = max(1e-6 * least / most, 1e-28)
        # Neighbouring pairs share no row, so the processor can work on several at once.
        for diagonal in range(1, 2 * size - 2):
            for j in range(max(0, diagonal - size + 1), (diagonal + 1) // 2):
                k = diagonal - j
                overlap = dot(rows + j * n, rows + k * n, n)
                cosine_squared = overlap * overlap / (squares[j] * squares[k])
                if cosine_squared > tolerance:
                    worst = max(worst, cosine_squared)
                    gap = 0.5 * (squares[k] - squares[j])
                    root = math.sqrt(gap * gap + overlap * overlap)
                    tangent = overlap / (gap + root if gap > 0.0 else gap - root)
                    squares[j] -= tangent * overlap
                    squares[k] += tangent * overlap
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    _rotate(rows + j * n, rows + k * n, cosine, cosine * tangent, n)
                    if follows:
                        _rotate(follower + j * n, follower + k * n, cosine, cosine * tangent, n)
        if worst * worst < tolerance:  # convergence is quadratic
            break


@inlined
def _rotate(a: Vector, b: Vector, cosine: float, sine: float, n: int) -> None:
    for i in range(n):
        a[i], b[i] = cosine * a[i] - sine * b[i], sine * a[i] + cosine * b[i]
