"""The steps of `sparse_cholesky` for many small supernodes at once, such as a hierarchy's groups.

One at a time, each would wait for its own square root, and its loops would be too short to run.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.arrays import (
    at,
    gather_products,
    scale_by,
    scatter_products,
    subtract_products,
)
from minippl.inference.kernels.sparse_layout import Factorisation, Pattern
from minippl.jit.dialect import Pointer, inlined, kernel


@inlined
def shape_of(pattern: Pattern, batch: int) -> tuple[int, int, int, int, int]:
    """A batch's first column, its first slot, its number of copies, and their width and height."""
    return (
        at(pattern.first_column, batch)[0],
        at(pattern.first_slot, batch)[0],
        at(pattern.copies, batch)[0],
        at(pattern.widths, batch)[0],
        at(pattern.heights, batch)[0],
    )


@inlined
def take_root(pivot: Pointer, reciprocal: Pointer, root_slope: Pointer) -> None:
    """A pivot that is not positive counts by its size, or as 1.

    The result is then no factor of the matrix, but it can still be inverted, which is all that a
    change of variables needs.
    """
    value = pivot[0]
    root = math.sqrt(abs(value) if value != 0.0 else 1.0)
    inverse = 1.0 / root
    pivot[0], reciprocal[0] = root, inverse
    root_slope[0] = math.copysign(0.5, value) * inverse if value != 0.0 else 0.0


@kernel
def factorise_batch(pattern: Pattern, f: Factorisation, batch: int) -> None:
    first, slot, n, width, height = shape_of(pattern, batch)
    entries, panel = at(f.entries, 0), at(f.entries, slot)
    for j in range(width):
        column = at(panel, j * height * n)
        for k in range(j):
            earlier = at(panel, k * height * n)
            for i in range(j, height):
                subtract_products(at(column, i * n), at(earlier, i * n), at(earlier, j * n), n)
        reciprocals, slopes = at(f.reciprocals, first + j * n), at(f.root_slopes, first + j * n)
        for copy in range(n):
            take_root(at(column, j * n + copy), at(reciprocals, copy), at(slopes, copy))
        for i in range(j + 1, height):
            scale_by(at(column, i * n), reciprocals, n)
        targets = at(pattern.targets, pattern.first_target[batch])
        for row in range(width, height - pattern.extra):
            for i in range(row, height):
                scatter_products(entries, targets, at(column, row * n), at(column, i * n), n)
                targets = at(targets, n)


@kernel
def factorise_batch_reverse(pattern: Pattern, f: Factorisation, batch: int) -> None:
    first, slot, n, width, height = shape_of(pattern, batch)
    cotangents = at(f.cotangents, 0)
    for j in range(width - 1, -1, -1):
        column, own = at(f.entries, slot + j * height * n), at(cotangents, slot + j * height * n)
        targets = at(pattern.targets, pattern.first_target[batch])
        for row in range(width, height - pattern.extra):
            for i in range(row, height):
                gather_products(at(own, i * n), cotangents, targets, at(column, row * n), n)
                gather_products(at(own, row * n), cotangents, targets, at(column, i * n), n)
                targets = at(targets, n)
        for i in range(j + 1, height):
            scale_by(at(own, i * n), at(f.reciprocals, first + j * n), n)
            subtract_products(at(own, j * n), at(own, i * n), at(column, i * n), n)
        scale_by(at(own, j * n), at(f.root_slopes, first + j * n), n)
        for k in range(j):
            earlier, sums = at(column, (k - j) * height * n), at(own, (k - j) * height * n)
            for i in range(j, height):
                subtract_products(at(sums, i * n), at(own, i * n), at(earlier, j * n), n)
                subtract_products(at(sums, j * n), at(own, i * n), at(earlier, i * n), n)


@kernel
def solve_batch(pattern: Pattern, f: Factorisation, batch: int, x: Pointer) -> None:
    first, slot, n, width, height = shape_of(pattern, batch)
    rows = at(pattern.rows, pattern.first_row[batch])
    for j in range(width - 1, -1, -1):
        column, own = at(f.entries, slot + j * height * n), at(x, first + j * n)
        for i in range(j + 1, height - pattern.extra):
            gather_products(own, x, at(rows, i * n), at(column, i * n), n)
        scale_by(own, at(f.reciprocals, first + j * n), n)


@kernel
def solve_batch_reverse(
    pattern: Pattern, f: Factorisation, batch: int, x: Pointer, seeds: Pointer
) -> None:
    first, slot, n, width, height = shape_of(pattern, batch)
    rows = at(pattern.rows, pattern.first_row[batch])
    for j in range(width):
        column, own = at(f.entries, slot + j * height * n), at(f.cotangents, slot + j * height * n)
        weights, reciprocals = at(seeds, first + j * n), at(f.reciprocals, first + j * n)
        scale_by(weights, reciprocals, n)
        for copy in range(n):
            own[j * n + copy] = -x[first + j * n + copy] * weights[copy] - reciprocals[copy]
        for i in range((j + 1) * n, (height - pattern.extra) * n):
            own[i] = 0.0
        for i in range(j + 1, height - pattern.extra):
            scatter_products(seeds, at(rows, i * n), at(column, i * n), weights, n)
            gather_products(at(own, i * n), x, at(rows, i * n), weights, n)
