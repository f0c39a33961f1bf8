"""A supernodal sparse Cholesky factorisation, its triangular solve, and their reverse passes."""

from __future__ import annotations

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from minippl.inference.kernels.pointers import total, vector_at, zeros
from minippl.inference.kernels.sparse_layout import Factorisation, Pattern
from minippl.jit.dialect import Floats, Pointer, address_of, inlined, kernel

#: A running product of pivots moves to its logarithm before it leaves this range.
_LARGEST_PRODUCT = 1e100


@intrinsic
def at(_typing: Any, array: types.Type, index: types.Type) -> Any:
    """A pointer to an element. Indexing it, unlike an array, tests for no negative index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(address_of(context, builder, array, arguments[0]), [arguments[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@inlined
def supernode(pattern: Pattern, node: int) -> tuple[int, int, int, int]:
    """Its first column, its width, its height and its first slot."""
    columns, rows = at(pattern.first_column, node), at(pattern.first_row, node)
    return columns[0], columns[1] - columns[0], rows[1] - rows[0], at(pattern.first_slot, node)[0]


@inlined
def _products(out: Pointer, panel: Pointer, width: int, height: int, row: int) -> None:
    """``out = panel[row:, :width] @ panel[row, :width]``, four vectors at a time."""
    for start in range(0, height - row, 16):
        a = b = c = d = zeros()
        for k in range(width):
            column = at(panel, k * height + row)
            weight, below = column[0], vector_at(at(column, start))
            a, b = a + weight * below[0], b + weight * below[1]
            c, d = c + weight * below[2], d + weight * below[3]
        result = vector_at(at(out, start))
        result[0], result[1], result[2], result[3] = a, b, c, d


@inlined
def _products_reverse(
    seed: Pointer, panel: Pointer, cotangents: Pointer, width: int, height: int, row: int
) -> None:
    """Add to the panel's cotangents, given that of `out`."""
    vector_at(at(seed, height - row))[0] = zeros()
    seeds = vector_at(seed)
    for k in range(width):
        column, own = at(panel, k * height + row), at(cotangents, k * height + row)
        weight, entries, sums, overlap = column[0], vector_at(column), vector_at(own), zeros()
        for group in range((height - row + 3) // 4):
            sums[group] += weight * seeds[group]
            overlap += seeds[group] * entries[group]
        own[0] += total(overlap)


@kernel
def factorise(pattern: Pattern, f: Factorisation) -> float:
    """Replace the matrix by its factor, and return the log of the factor's determinant.

    A pivot that is not positive counts by its size, or as 1. The result is then no factor of this
    matrix, but it can still be inverted, which is all that a change of variables needs.
    """
    entries, update = at(f.entries, 0), at(f.column, 0)
    log_determinant, product = 0.0, 1.0
    for node in range(len(pattern.first_column) - 1):
        first, width, height, slot = supernode(pattern, node)
        panel = at(entries, slot)
        for j in range(width):
            column = at(panel, j * height + j)
            if j:
                _products(update, panel, j, height, j)
                for i in range(height - j):
                    column[i] -= update[i]
            pivot = column[0]
            root = math.sqrt(abs(pivot)) if pivot != 0.0 else 1.0
            reciprocal = 1.0 / root
            at(f.reciprocals, first)[j] = reciprocal
            at(f.root_slopes, first)[j] = 0.5 * reciprocal * ((pivot > 0.0) - (pivot < 0.0))
            column[0] = root
            for i in range(1, height - j):
                column[i] *= reciprocal
            product *= root
            if not 1.0 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
                log_determinant, product = log_determinant + math.log(product), 1.0
        targets = at(pattern.targets, at(pattern.first_target, node)[0])
        for row in range(width, height - pattern.extra):
            if width == 1:
                weight = panel[row]
                for i in range(height - row):
                    entries[targets[i]] -= weight * panel[row + i]
            else:
                _products(update, panel, width, height, row)
                for i in range(height - row):
                    entries[targets[i]] -= update[i]
            targets = at(targets, height - row)
    return log_determinant + math.log(product)


@kernel
def factorise_reverse(pattern: Pattern, f: Factorisation) -> None:
    """Turn the cotangents of the factor into those of the matrix."""
    cotangents, seed = at(f.cotangents, 0), at(f.column, 0)
    for node in range(len(pattern.first_column) - 2, -1, -1):
        first, width, height, slot = supernode(pattern, node)
        panel, own = at(f.entries, slot), at(cotangents, slot)
        targets = at(pattern.targets, at(pattern.first_target, node)[0])
        for row in range(width, height - pattern.extra):
            if width == 1:
                weight, overlap = panel[row], 0.0
                for i in range(height - row):
                    target = cotangents[targets[i]]
                    own[row + i] -= weight * target
                    overlap += target * panel[row + i]
                own[row] -= overlap
            else:
                for i in range(height - row):
                    seed[i] = -cotangents[targets[i]]
                _products_reverse(seed, panel, own, width, height, row)
            targets = at(targets, height - row)
        for j in range(width - 1, -1, -1):
            column, sums = at(panel, j * height + j), at(own, j * height + j)
            reciprocal, of_root = at(f.reciprocals, first)[j], sums[0]
            for i in range(1, height - j):
                sums[i] *= reciprocal
                of_root -= sums[i] * column[i]
            sums[0] = of_root * at(f.root_slopes, first)[j]
            if j:
                for i in range(height - j):
                    seed[i] = -sums[i]
                _products_reverse(seed, panel, own, j, height, j)


@kernel
def solve_transposed(pattern: Pattern, f: Factorisation, vector: Floats) -> None:
    """Replace a vector u by ``x = L⁻ᵀ u``."""
    x = at(vector, 0)
    for node in range(len(pattern.first_column) - 2, -1, -1):
        first, width, height, slot = supernode(pattern, node)
        rows = at(pattern.rows, at(pattern.first_row, node)[0])
        for j in range(width - 1, -1, -1):
            column, rest = at(f.entries, slot + j * height), x[first + j]
            for i in range(j + 1, height - pattern.extra):
                rest -= column[i] * x[rows[i]]
            x[first + j] = rest * at(f.reciprocals, first)[j]


@kernel
def solve_reverse(pattern: Pattern, f: Factorisation, solution: Floats, seeds: Floats) -> None:
    """Replace the cotangent of x by that of u, and set the factor's.

    The factor's also has the derivative of minus its log determinant.
    """
    x, seed = at(solution, 0), at(seeds, 0)
    for node in range(len(pattern.first_column) - 1):
        first, width, height, slot = supernode(pattern, node)
        rows = at(pattern.rows, at(pattern.first_row, node)[0])
        for j in range(width):
            column, own = at(f.entries, slot + j * height), at(f.cotangents, slot + j * height)
            reciprocal = at(f.reciprocals, first)[j]
            weight = seed[first + j] = seed[first + j] * reciprocal
            own[j] = -x[first + j] * weight - reciprocal
            for i in range(j + 1, height - pattern.extra):
                seed[rows[i]] -= column[i] * weight
                own[i] = -x[rows[i]] * weight


@kernel
def multiply_transposed(pattern: Pattern, f: Factorisation, vector: Floats) -> None:
    """Replace a vector x by ``u = Lᵀ x``."""
    for node in range(len(pattern.first_column) - 1):
        first, width, height, slot = supernode(pattern, node)
        rows = at(pattern.rows, pattern.first_row[node])
        for j in range(width):
            column, product = at(f.entries, slot + j * height), 0.0
            for i in range(j, height - pattern.extra):
                product += column[i] * vector[rows[i]]
            vector[first + j] = product
