"""A supernodal sparse Cholesky factorisation, its triangular solve, and their reverse passes."""

from __future__ import annotations

import math

from minippl.inference.kernels.arrays import at
from minippl.inference.kernels.pointers import total, vector_at, zeros
from minippl.inference.kernels.sparse_batches import (
    factorise_batch,
    factorise_batch_reverse,
    shape_of,
    solve_batch,
    solve_batch_reverse,
    take_root,
)
from minippl.inference.kernels.sparse_layout import Factorisation, Pattern
from minippl.jit.dialect import Floats, Pointer, inlined, kernel

#: A running product of pivots moves to its logarithm before it leaves this range.
_LARGEST_PRODUCT = 1e100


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
    """Replace the matrix by its factor, and return the log of the factor's determinant."""
    entries, update = at(f.entries, 0), at(f.column, 0)
    for node in range(len(pattern.copies)):
        first, slot, copies, width, height = shape_of(pattern, node)
        if copies > 1:
            factorise_batch(pattern, f, node)
            continue
        panel = at(entries, slot)
        for j in range(width):
            column = at(panel, j * height + j)
            if j:
                _products(update, panel, j, height, j)
                for i in range(height - j):
                    column[i] -= update[i]
            take_root(column, at(f.reciprocals, first + j), at(f.root_slopes, first + j))
            reciprocal = at(f.reciprocals, first)[j]
            for i in range(1, height - j):
                column[i] *= reciprocal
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
    return -_log_product(at(f.reciprocals, 0), len(f.reciprocals))


@kernel
def _log_product(x: Pointer, count: int) -> float:
    result, product = 0.0, 1.0
    for i in range(0, count, 2):
        product *= x[i] * (x[i + 1] if i + 1 < count else 1.0)
        if not 1.0 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
            result, product = result + math.log(product), 1.0
    return result + math.log(product)


@kernel
def factorise_reverse(pattern: Pattern, f: Factorisation) -> None:
    """Turn the cotangents of the factor into those of the matrix."""
    cotangents, seed = at(f.cotangents, 0), at(f.column, 0)
    for node in range(len(pattern.copies) - 1, -1, -1):
        first, slot, copies, width, height = shape_of(pattern, node)
        if copies > 1:
            factorise_batch_reverse(pattern, f, node)
            continue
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
    for node in range(len(pattern.copies) - 1, -1, -1):
        first, slot, copies, width, height = shape_of(pattern, node)
        if copies > 1:
            solve_batch(pattern, f, node, x)
            continue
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
    for node in range(len(pattern.copies)):
        first, slot, copies, width, height = shape_of(pattern, node)
        if copies > 1:
            solve_batch_reverse(pattern, f, node, x, seed)
            continue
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
    for node in range(len(pattern.copies)):
        first, slot, copies, width, height = shape_of(pattern, node)
        rows = at(pattern.rows, pattern.first_row[node])
        for own in range(width * copies):
            j, copy = divmod(own, copies)
            column, product = at(f.entries, slot + j * height * copies + copy), 0.0
            for i in range(j, height - pattern.extra):
                row = rows[i * copies + copy] if rows[i * copies] >= 0 else -1 - rows[i * copies]
                product += column[i * copies] * vector[row]
            vector[first + own] = product
