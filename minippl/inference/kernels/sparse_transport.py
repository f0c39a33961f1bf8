"""The map ``x = m + L⁻ᵀ z``, where ``L Lᵀ`` is a precision P and ``P m = r``, and its reverse pass.

Both P and r depend on the coordinates outside the block. r is the first extra row of the
factorisation, which turns it into ``y = L⁻¹ r``, so that ``x = L⁻ᵀ (y + z)``. Each further extra
row g is a dense term ``g gᵀ`` of the precision. With ``v = L⁻¹ g``, it multiplies L by the
symmetric root of ``I + v vᵀ``, whose inverse is ``I - shrinkage * v vᵀ``.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.arrays import add_multiple, add_scaled, at, dot, inner
from minippl.inference.kernels.sparse_batches import shape_of
from minippl.inference.kernels.sparse_cholesky import (
    factorise,
    factorise_reverse,
    multiply_transposed,
    solve_reverse,
    solve_transposed,
)
from minippl.inference.kernels.sparse_layout import LONG_RUN, Layout, SparseRows, Workspace
from minippl.jit.dialect import (
    Density,
    Floats,
    Ints32,
    Matrix,
    Pointer,
    density,
    entry,
    evaluate,
    inlined,
    kernel,
)


@density
def transported(
    model: Density, layout: Layout, values: Floats, w: Workspace, z: Pointer, out: Pointer
) -> None:
    """The model's log density and gradient, as functions of z."""
    log_jacobian = _to_model(layout, values, w, z)
    evaluate(model, w.point, out)
    out[0] += log_jacobian
    if not math.isfinite(out[0]):
        return
    gradient, places, seeds = at(out, 1), at(layout.places, 0), at(w.block_cotangents, 0)
    for j in range(len(w.block)):
        seeds[j] = gradient[places[j]]
    solve_reverse(layout.pattern, w.factorisation, w.block, w.block_cotangents)
    _dense_rows_reverse(layout, w, z)
    for j in range(len(w.block)):
        gradient[places[j]] = seeds[j]
    if len(layout.others):
        _exchange_extra_rows(layout, w.factorisation.cotangents, w.vector_cotangents, True)
        factorise_reverse(layout.pattern, w.factorisation)
        _assemble_reverse(layout, values, w)
        evaluate(w.pull_back, w.given, w.given_cotangents)
        for j in range(len(layout.others)):
            gradient[layout.others[j]] += w.given_cotangents[j]


@entry
def forward(
    layout: Layout, values: Floats, w: Workspace, z: Matrix, x: Matrix, log_jacobians: Floats
) -> None:
    """Fill in the model's coordinates for each row of z."""
    for row in range(len(z)):
        log_jacobians[row] = _to_model(layout, values, w, at(z[row], 0))
        for j in range(len(w.point)):
            x[row, j] = w.point[j]


@entry
def inverse(layout: Layout, values: Floats, w: Workspace, x: Matrix, z: Matrix) -> None:
    """Fill in the block's part of z for each row of x."""
    for row in range(len(x)):
        _prepare(layout, values, w, at(x[row], 0))
        for j in range(len(w.block)):
            w.block[j] = x[row, layout.places[j]]
        multiply_transposed(layout.pattern, w.factorisation, w.block)
        for k in range(1, len(w.vectors)):
            stretch = 1.0 / (1.0 + math.sqrt(1.0 + w.overlaps[k, k]))
            add_multiple(w.block, stretch * dot(w.vectors[k], w.block), w.vectors[k])
        for j in range(len(w.block)):
            z[row, layout.places[j]] = w.block[j] - w.vectors[0, j]


@kernel
def _to_model(layout: Layout, values: Floats, w: Workspace, z: Pointer) -> float:
    """Set `w.point`, and return the log Jacobian."""
    log_determinant = _prepare(layout, values, w, z)
    block, point, mean = at(w.block, 0), at(w.point, 0), at(w.vectors[0], 0)
    places = at(layout.places, 0)
    for j in range(len(w.block)):
        block[j] = mean[j] + z[places[j]]
    for k in range(len(w.vectors) - 1, 0, -1):
        w.overlaps[0, k] = _shrink(w.block, w.vectors[k], w.overlaps[k, k])
    solve_transposed(layout.pattern, w.factorisation, w.block)
    for j in range(len(w.block)):
        point[places[j]] = block[j]
    return -log_determinant


@kernel
def _prepare(layout: Layout, values: Floats, w: Workspace, point: Pointer) -> float:
    """Factorise the precision at this point, and return half of its log determinant."""
    for j in range(len(layout.others)):
        w.given[j] = w.point[layout.others[j]] = point[layout.others[j]]
    evaluate(w.find_factors, w.given, w.factors)
    _assemble(layout, values, w)
    log_determinant = factorise(layout.pattern, w.factorisation)
    _exchange_extra_rows(layout, w.factorisation.entries, w.vectors, False)
    for k in range(1, len(w.vectors)):
        square = w.overlaps[k, k] = dot(w.vectors[k], w.vectors[k])
        log_determinant += 0.5 * math.log1p(square)
        for later in range(len(w.vectors)):
            if later == 0 or later > k:
                w.overlaps[k, later] = _shrink(w.vectors[later], w.vectors[k], square)
    return log_determinant


@kernel
def _assemble(layout: Layout, values: Floats, w: Workspace) -> None:
    assembly, entries, factors = layout.assembly, at(w.factorisation.entries, 0), at(w.factors, 0)
    left, right, starts = at(assembly.left, 0), at(assembly.right, 0), at(assembly.first_value, 0)
    slots, value = at(assembly.slots, 0), at(values, 0)
    for slot in range(len(w.factorisation.entries)):
        entries[slot] = 0.0
    for group in range(len(assembly.left)):
        weight = factors[left[group]] * factors[right[group]]
        first, count = starts[group], starts[group + 1] - starts[group]
        if _is_run(at(slots, first), count):
            add_scaled(at(entries, slots[first]), weight, at(value, first), count)
        else:
            for i in range(first, first + count):
                entries[slots[i]] += weight * value[i]


@inlined
def _is_run(slots: Pointer, count: int) -> bool:
    return count >= LONG_RUN and slots[count - 1] - slots[0] == count - 1


@kernel
def _assemble_reverse(layout: Layout, values: Floats, w: Workspace) -> None:
    assembly, seeds, factors = layout.assembly, at(w.factorisation.cotangents, 0), at(w.factors, 0)
    left, right, starts = at(assembly.left, 0), at(assembly.right, 0), at(assembly.first_value, 0)
    slots, value, sums = at(assembly.slots, 0), at(values, 0), at(w.given, len(layout.others))
    for factor in range(len(w.factors)):
        sums[factor] = 0.0
    for group in range(len(assembly.left)):
        first, count, of_weight = starts[group], starts[group + 1] - starts[group], 0.0
        if _is_run(at(slots, first), count):
            of_weight = inner(at(seeds, slots[first]), at(value, first), count)
        else:
            for i in range(first, first + count):
                of_weight += seeds[slots[i]] * value[i]
        sums[left[group]] += of_weight * factors[right[group]]
        sums[right[group]] += of_weight * factors[left[group]]


@kernel
def _exchange_extra_rows(layout: Layout, slots: Floats, vectors: Matrix, to_slots: bool) -> None:
    pattern = layout.pattern
    for k in range(pattern.extra):
        vector = at(vectors[k], 0)
        for node in range(len(pattern.copies)):
            first, slot, copies, width, height = shape_of(pattern, node)
            for j in range(width):
                row = at(slots, slot + ((j + 1) * height - pattern.extra + k) * copies)
                own = at(vector, first + j * copies)
                source, goal = (own, row) if to_slots else (row, own)
                for copy in range(copies):
                    goal[copy] = source[copy]


@kernel
def _dense_rows_reverse(layout: Layout, w: Workspace, z: Pointer) -> None:
    """From the cotangent of the solve's argument to those of z and of the extra rows.

    Each correction is undone as it is passed, which gives back the vector that it was applied to.
    """
    count, seeds, sums = len(w.vectors), w.block_cotangents, w.vector_cotangents
    if count > 1:
        for j in range(len(w.block)):
            w.block[j] = w.vectors[0, j] + z[layout.places[j]]
        for k in range(count - 1, 0, -1):
            _shrink(w.block, w.vectors[k], w.overlaps[k, k])
    for k in range(1, count):
        vector, square = w.vectors[k], w.overlaps[k, k]
        for j in range(len(vector)):
            sums[k, j] = -vector[j] / (1.0 + square)
        _shrink_reverse(w.block, seeds, vector, sums[k], square, w.overlaps[0, k])
    of_mean, seed = at(sums[0], 0), at(seeds, 0)
    for j in range(len(seeds)):
        of_mean[j] = seed[j]
    for k in range(count - 1, 0, -1):
        for later in range(count):
            if later == 0 or later > k:
                square, overlap = w.overlaps[k, k], w.overlaps[k, later]
                _shrink_reverse(
                    w.vectors[later], sums[later], w.vectors[k], sums[k], square, overlap
                )


@inlined
def _shrinkage(square: float) -> float:
    root = math.sqrt(1.0 + square)
    return 1.0 / (root * (root + 1.0))


@kernel
def _shrink(x: Floats, v: Floats, square: float) -> float:
    """Multiply x by the inverse root of ``I + v vᵀ``, and return what ``v·x`` was."""
    overlap = dot(v, x)
    add_multiple(x, -_shrinkage(square) * overlap, v)
    return overlap


@kernel
def _shrink_reverse(
    x: Floats, of_x: Floats, v: Floats, of_v: Floats, square: float, overlap: float
) -> None:
    shrinkage, root, along = _shrinkage(square), math.sqrt(1.0 + square), dot(v, of_x)
    slope = -shrinkage * shrinkage * (1.0 + 0.5 / root)
    add_multiple(x, shrinkage * overlap, v)
    add_multiple(of_v, -shrinkage * along, x)
    add_multiple(of_v, -shrinkage * overlap, of_x)
    add_multiple(of_v, -2.0 * slope * overlap * along, v)
    add_multiple(of_x, -shrinkage * along, v)


@entry
def multiply(
    a: SparseRows, b: SparseRows, limits: Ints32, seen: Ints32, sums: Floats, out: SparseRows
) -> int:
    """The product of two sparse matrices, in the columns below each row's limit.

    The columns in each row of `b` must be in order, and `seen` must hold -1 for each column. It
    returns the number of entries, and only counts them if `out` has no room.
    """
    count, writes = 0, len(out.data) > 0
    columns, data, marks, running = at(b.columns, 0), at(b.data, 0), at(seen, 0), at(sums, 0)
    for row in range(len(limits)):
        first = out.starts[row] = count
        for k in range(a.starts[row], a.starts[row + 1]):
            inner, weight = a.columns[k], a.data[k]
            for i in range(b.starts[inner], b.starts[inner + 1]):
                column = columns[i]
                if column >= limits[row]:
                    break
                if marks[column] != row:
                    marks[column], running[column] = row, 0.0
                    if writes:
                        out.columns[count] = column
                    count += 1
                running[column] += weight * data[i]
        for i in range(first, count if writes else first):
            out.data[i] = running[out.columns[i]]
    out.starts[len(limits)] = count
    return count
