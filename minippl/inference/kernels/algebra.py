"""Linear algebra on padded vectors. `n` is a length in groups; a matrix is rows laid end to end.

It stands in for LAPACK, whose Python wrappers cost more than these small problems and hold the
GIL, and whose results can depend on the number of cores.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.pointers import scalars, total, totals, zeros
from minippl.inference.kernels.records import LANES, Vector
from minippl.jit.dialect import Pointer, inlined, kernel

# Jacobi's method converges quadratically, so it needs a handful of these sweeps.
_MAX_SWEEPS = 30
# Two rows of equal length count as orthogonal below this squared cosine; and any two, below this.
_ORTHOGONAL, _ROUNDING = 1e-6, 1e-28


@inlined
def groups(size: int) -> int:
    """How many groups of `LANES` hold this many doubles."""
    return (size + LANES - 1) // LANES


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
    for group in range(groups(count)):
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
    for group in range(groups(count)):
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
def cholesky(entries: Pointer, size: int, stride: int, floor: float) -> bool:
    """Replace a symmetric matrix by the lower triangular L with ``L @ L.T = matrix``.

    Row i starts at ``entries[i * stride]``, and only the lower triangle is read. A pivot is raised
    to `floor` times its diagonal entry if it falls below that. Returns whether none had to be.
    """
    definite = True
    for i in range(size):
        row = i * stride
        for j in range(i + 1):
            above, rest = j * stride, entries[row + j]
            for k in range(j):
                rest -= entries[row + k] * entries[above + k]
            if j < i:
                entries[row + j] = rest / entries[above + j]
            elif rest > floor * entries[row + i]:
                entries[row + i] = math.sqrt(rest)
            else:
                entries[row + i], definite = math.sqrt(floor * entries[row + i]), False
        for j in range(i + 1, size):
            entries[row + j] = 0.0
    return definite


@kernel
def orthonormalise(vector: Vector, basis: Vector, count: int, overlaps: Vector, n: int) -> float:
    """Make `vector` a unit vector across `count` orthonormal rows.

    Returns the share of its squared length that lay across them. `overlaps` is scratch.
    """
    whole = dot(vector, vector, n)
    for _ in range(2):  # once is not enough in floating point
        project(overlaps, basis, count, vector, n)
        multiply(overlaps, -1.0, overlaps, groups(count))
        combine(vector, basis, count, overlaps, n)
    rest = dot(vector, vector, n)
    multiply(vector, 1.0 / math.sqrt(rest), vector, n)
    return rest / whole


@kernel
def orthogonalise(rows: Vector, follower: Vector, size: int, norms: Vector, n: int) -> None:
    """Rotate pairs of rows until all are orthogonal, which is the one-sided Jacobi SVD.

    The rows of `follower` undergo the same rotations, unless it is `rows`. `norms` receives the
    squared singular values.
    """
    squares = scalars(norms)
    follows = follower != rows
    for _ in range(_MAX_SWEEPS):
        least, most, worst = math.inf, 0.0, 0.0
        for j in range(size):
            squares[j] = dot(rows + j * n, rows + j * n, n)
            least, most = min(least, squares[j]), max(most, squares[j])
        # The more the lengths differ, the more a small angle leaks into a short row.
        tolerance = max(_ORTHOGONAL * least / most, _ROUNDING)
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
