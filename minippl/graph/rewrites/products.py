"""Which products are matrix products in native code, however they were written."""

from __future__ import annotations

import math

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import reshape, slice_of, stack, transpose
from minippl.graph.node import ZERO, Node, constant
from minippl.graph.reductions import total
from minippl.graph.sparse import SparseMatrix, sparse_product

_WIDEST_UNROLLED = 32
#: With fewer multiplications, a product is better off in a loop that it shares with other work.
_LEAST_VOLUME = 2048
# An entry of a sparse matrix costs as much as this many of a dense one.
_SPARSENESS, _SMALLEST_SPARSE = 24, 2**14


def lower(node: Node) -> Node:
    """A small or thin product becomes elementwise work, which can share a loop with other work."""
    a, b = node.args
    (n, k), m = a.shape, b.shape[1]
    matrix, vector = (a, b) if m == 1 else (b, a)
    if min(n, m) == 1 and matrix.value is not None:
        rows, vector = matrix.value if m == 1 else matrix.value.T, reshape(vector, (k,))
        short, long = sorted(rows.shape)
        if short <= _WIDEST_UNROLLED and (long >= 4 * short or short <= 4):
            if k == short:
                terms = (constant(column) * slice_of(vector, j) for j, column in enumerate(rows.T))
                return reshape(sum(terms, ZERO), node.shape)
            return reshape(stack([total(constant(row) * vector) for row in rows]), node.shape)
    if n * k * m >= _LEAST_VOLUME and k > 1 and node.size > 1:
        return _if_mostly_zeros(node) or node
    return total(reshape(a, (n, k, 1)) * b, [1])


def _if_mostly_zeros(node: Node) -> Node | None:
    """A sparse product, for data such as the indicators of many groups."""
    a, b = node.args
    data, other = (a, b) if a.value is not None else (transpose(b), transpose(a))
    if data.value is None or data.size < _SMALLEST_SPARSE:
        return None
    if _SPARSENESS * (np.count_nonzero(data.value) + sum(data.shape)) > data.size:
        return None
    rows, columns = np.nonzero(data.value)
    matrix = SparseMatrix.of_entries(rows, columns, data.value[rows, columns], data.shape)
    # These zeros were written, so they still make NaN of what is not finite.
    product = sparse_product(matrix, other) + total(other * ZERO, [0])
    return product if data is a else transpose(product)


def from_sum(node: Node) -> Node | None:
    """A sum of products, as `np.einsum` and stacks of matrices give, as a matrix product."""
    (x,) = node.args
    if x.size < _LEAST_VOLUME or x.ndim < 3 or x.op is not ew.multiply:
        return None
    a, b = (reshape(arg, (1,) * (x.ndim - arg.ndim) + arg.shape) for arg in x.args)
    summed = list(node.attrs)
    kept = [axis for axis in range(x.ndim) if axis not in summed]
    batch = [axis for axis in kept if a.shape[axis] == b.shape[axis]]
    rows = [axis for axis in kept if a.shape[axis] > b.shape[axis]]
    columns = [axis for axis in kept if a.shape[axis] < b.shape[axis]]
    count, n, k, m = (math.prod(x.shape[i] for i in own) for own in (batch, rows, summed, columns))
    if min(n, m) == 1 or n * k * m < _LEAST_VOLUME or any(a.shape[i] != b.shape[i] for i in summed):
        return None
    left = reshape(transpose(a, batch + rows + summed + columns), (count, n, k))
    right = reshape(transpose(b, batch + summed + columns + rows), (count, k, m))
    (product,) = linalg.over_batches(lambda *pair: [linalg.matmul(*pair)], left, right)
    axes = batch + rows + columns
    product = reshape(product, tuple(x.shape[axis] for axis in axes))
    return transpose(product, [axes.index(axis) for axis in kept])
