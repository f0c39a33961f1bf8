"""A sparse matrix of data times a latent vector or matrix."""

from __future__ import annotations

import hashlib
import math
import sys
from collections.abc import Sequence
from functools import cached_property
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, warn
from minippl.graph.node import Node, Op, Shape, Share, apply, constant, full
from minippl.limits import check_memory

_MOST_ENTRIES = 2**31 - 16


def is_sparse(x: object) -> bool:
    """Whether `x` is one of SciPy's sparse matrices or arrays, found without importing them."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(x)


def made_dense(x: Any) -> np.ndarray:
    """The plain array, with a warning."""
    _warn_of_dense(x.shape)
    return x.toarray()


def _warn_of_dense(shape: Shape) -> None:
    what = f"A sparse matrix of shape {shape}"
    advice = (
        "With latents it stays sparse only in a matrix product, before which it may be transposed, "
        "added to another, or scaled by a number, a row or a column."
    )
    check_memory(8 * math.prod(shape), f"{what}, made dense,", advice)
    warn(f"{what} is made dense here. {advice} If dense is what you want, call its .toarray().")


def is_sparse_operator(frame: FrameType | None) -> bool:
    """Whether this is in an operator of SciPy's, which gives way to a single object."""
    name = ""
    while frame is not None and frame.f_globals.get("__name__", "").startswith("scipy.sparse"):
        name, frame = frame.f_code.co_name, frame.f_back
    if name == "multiply":
        raise ModelError(
            "SciPy's X.multiply(t) cannot take a traced value. Write np.multiply(t, X)."
        )
    return name in ("__matmul__", "__mul__", "__truediv__", "__add__", "__sub__", "dot")


class SparseTerm(NamedTuple):
    """``rows * matrix * columns``, for a SciPy matrix. Each factor is a number or has two axes."""

    rows: Node
    matrix: Any
    columns: Node


class ScaledSparse(NamedTuple):
    """A sum of sparse matrices that latents scale."""

    terms: tuple[SparseTerm, ...]
    #: Whether it stands for one of SciPy's older types, for which ``*`` is the matrix product.
    is_matrix: bool

    def dense(self, is_asked_for: bool = False) -> Node:
        """All its elements, with a warning unless the user has asked for them."""
        shape = self.terms[0].matrix.shape
        if is_asked_for:
            check_memory(8 * math.prod(shape), f"An array of shape {shape}", "Keep it sparse.")
        else:
            _warn_of_dense(shape)
        first, *others = (x.rows * constant(x.matrix.toarray()) * x.columns for x in self.terms)
        return sum(others, first)


class SparseMatrix:
    """The entries that are not zero, row by row. Row `i` has those from ``starts[i]`` on.

    Equal matrices compare equal, so that a model holds each only once.
    """

    def __init__(self, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, width: int):
        if max(weights.size, len(starts), width) > _MOST_ENTRIES:
            raise ModelError(f"A sparse matrix can have {_MOST_ENTRIES:,} entries at most.")
        self.starts, self.columns = starts.astype(np.int32), columns.astype(np.int32)
        self.weights, self.shape = weights.astype(np.float64), (len(starts) - 1, width)
        digest = hashlib.sha256(repr(self.shape).encode())
        for array in self.starts, self.columns, self.weights:
            digest.update(array.data)
        self._digest = digest.hexdigest()

    @classmethod
    def of_entries(
        cls, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]
    ) -> SparseMatrix:
        """From entries that are in the order of their rows."""
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
        return cls(starts, columns, weights, shape[1])

    @classmethod
    def from_scipy(cls, matrix: Any) -> SparseMatrix:
        """From a SciPy matrix or array of two dimensions, in any format."""
        if matrix.dtype.kind not in "biuf":
            raise ModelError(f"A sparse matrix must hold real numbers, not {matrix.dtype}.")
        own = matrix.tocsr(copy=True)
        own.check_format(full_check=True)  # compiled code trusts the indices
        own.sum_duplicates()
        own.eliminate_zeros()
        if len(bad := np.flatnonzero(~np.isfinite(own.data))):
            raise ModelError(
                f"A sparse matrix of shape {matrix.shape} holds {own.data[bad[0]]}. Drop or fill "
                "the entries that are missing or infinite."
            )
        return cls(own.indptr, own.indices, own.data, own.shape[1])

    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))

    @cached_property
    def transposed(self) -> SparseMatrix:
        order = np.argsort(self.columns, kind="stable")
        entries = self.columns, self.rows()[order], self.weights[order]
        return SparseMatrix.of_entries(*entries, self.shape[::-1])

    def times(self, dense: np.ndarray) -> np.ndarray:
        """The product with a matrix, by NumPy."""
        rows, height = self.rows(), self.shape[0]
        sums = [np.bincount(rows, self.weights * x[self.columns], height) for x in dense.T]
        return np.stack(sums, axis=1, dtype=np.float64)

    def identity(self) -> str:
        """What tells it from any other, in any process."""
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseMatrix) and self._digest == other._digest

    def __reduce__(self) -> tuple[object, ...]:
        return SparseMatrix, (self.starts, self.columns, self.weights, self.shape[1])


class SparseProduct(Op):
    """The matrix is the attribute. As in SciPy, an absent entry times infinity adds nothing."""

    costly = True

    def __call__(self, matrix: SparseMatrix, dense: Node) -> Node:
        shape = matrix.shape[0], dense.shape[1]
        return apply(self, (dense,), matrix, shape) if matrix.weights.size else full(shape, 0)

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return node.attrs.times(values[0])

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 2 * node.attrs.weights.size * node.shape[1]

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        found = np.full(node.shape, -np.inf)
        np.maximum.at(found, node.attrs.rows(), marks[0][node.attrs.columns])
        return found

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        return [self(node.attrs.transposed, g)]

    def ignores_some(self, node: Node) -> bool:
        return not np.diff(node.attrs.transposed.starts).all()


sparse_product = SparseProduct("sparse_product")
