"""SciPy's sparse matrices, which stay sparse when latents scale them, and in sums and products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph.dispatch import refuse
from minippl.graph.indexing import reshape, transpose
from minippl.graph.node import ONE, Node, placeholder
from minippl.graph.numpy_calls.table import Axis, axes_of, implements
from minippl.graph.sparse import (
    ScaledSparse,
    SparseMatrix,
    SparseTerm,
    is_sparse,
    sparse_product,
)
from minippl.graph.traced import (
    Traced,
    as_node,
    as_traced,
    call_ufunc,
    multiplies_as_matrix,
    stays_sparse,
)


@implements("sparse_ufunc")
def _ufunc(name: str, operands: Sequence[Any]) -> Traced | None:
    """The result if an operand is sparse and need not be made dense, and otherwise None."""
    if name == "negative":
        return _scaled(operands[0], -1.0)
    if len(operands) != 2:
        return None
    left, right = operands
    if stays_sparse(left) and stays_sparse(right):
        return _added(left, right, name == "subtract") if name in ("add", "subtract") else None
    if name == "matmul":
        return _matmul(left, right)
    if name == "multiply":
        return _scaled(left, right) if stays_sparse(left) else _scaled(right, left)
    if name == "divide" and stays_sparse(left):
        return _scaled(left, Traced(1 / as_node(right)))
    return None


def _terms(x: Any) -> tuple[SparseTerm, ...]:
    return (SparseTerm(ONE, x.copy(), ONE),) if is_sparse(x) else x.sparse.terms


def _sum_of(terms: Sequence[SparseTerm], like: Any) -> Traced:
    result = Traced(placeholder(terms[0].matrix.shape))
    is_matrix = multiplies_as_matrix(like)
    result.sparse = ScaledSparse(tuple(terms), is_matrix)
    return result


def _scaled(matrix: Any, by: Any) -> Traced | None:
    """If `by` is one number, or one for each row or for each column."""
    factor = as_node(by)
    if len(matrix.shape) != 2 or factor.ndim > 2:
        return None
    shape = (1,) * (2 - factor.ndim) + factor.shape
    if shape in ((1, 1), (matrix.shape[0], 1)):
        rows, columns = reshape(factor, shape), ONE
    elif shape == (1, matrix.shape[1]):
        rows, columns = ONE, reshape(factor, shape)
    else:
        return None
    terms = [SparseTerm(x.rows * rows, x.matrix, x.columns * columns) for x in _terms(matrix)]
    return _sum_of(terms, matrix)


def _added(left: Any, right: Any, subtracts: bool) -> Traced | None:
    if left.shape != right.shape or len(left.shape) != 2:
        return None
    return _sum_of(_terms(left) + _terms(_scaled(right, -1.0) if subtracts else right), left)


@implements(("sparse", np.transpose))
def _transposed(a: Traced, axes: Sequence[int] | None = None) -> Traced:
    if axes is not None and axes_of(axes[0], 2) == (0,):
        return a.copy()

    def flipped(x: Node) -> Node:
        return transpose(x, (1, 0)) if x.shape else x

    return _sum_of([SparseTerm(flipped(c), m.T, flipped(r)) for r, m, c in _terms(a)], a)


@implements(("sparse", np.sum))
def _sum(a: Traced, axis: Axis = None, keepdims: bool = False) -> Traced:
    assert a.sparse is not None
    axes, keepdims = axes_of(axis, 2), keepdims or (a.sparse.is_matrix and axis is not None)
    if not axes:
        return a.copy()
    height, width = a.shape
    sums = a @ np.ones((width, 1)) if 1 in axes else np.ones((1, height)) @ a
    return np.sum(sums, axes, keepdims=keepdims)


@implements(("sparse", np.dot))
def _dot(a: Any, b: Any) -> Traced:
    return call_ufunc("matmul" if np.shape(a) and np.shape(b) else "multiply", (a, b))


def _matmul(left: Any, right: Any) -> Traced:
    is_left = stays_sparse(left)
    matrix, dense = (left, as_node(right)) if is_left else (right, as_node(left))
    shapes = (matrix.shape, dense.shape) if is_left else (dense.shape, matrix.shape)
    if len(matrix.shape) > 2:
        refuse("A product with a sparse array of more than two dimensions")
    if not dense.shape or shapes[0][-1] != shapes[1][max(len(shapes[1]) - 2, 0)]:
        raise ModelError(f"Arrays of shapes {shapes[0]} and {shapes[1]} have no matrix product.")
    is_vector = len(matrix.shape) == 1
    rows = matrix.reshape(1, -1) if is_vector else matrix if is_left else matrix.T
    axis = max(dense.ndim - 2, 0) if is_left else dense.ndim - 1
    moved = np.moveaxis(as_traced(Traced(dense)), axis, 0)
    columns = reshape(as_node(moved), (len(moved), math.prod(moved.shape[1:])))
    first, *others = (_product(term, columns) for term in _terms(rows))
    result = as_traced(Traced(reshape(sum(others, first), (rows.shape[0], *moved.shape[1:]))))
    return result[0] if is_vector else as_traced(np.moveaxis(result, 0, axis)).copy()


def _product(term: SparseTerm, dense: Node) -> Node:
    scaled = dense * reshape(term.columns, (term.columns.size, 1))
    return term.rows * sparse_product(SparseMatrix.from_scipy(term.matrix), scaled)
