"""Products of arrays, and `numpy.linalg`."""

from __future__ import annotations

import functools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.graph import eigen, linalg, singular
from minippl.graph import elementwise as ew
from minippl.graph.dispatch import UFUNCS, refuse
from minippl.graph.indexing import Stride, broadcast_to, contiguous_steps, reshape, transpose, view
from minippl.graph.node import Node, constant
from minippl.graph.numpy_calls.table import Axis, axes_of, implements
from minippl.graph.reductions import total
from minippl.graph.traced import Tensor, Traced, as_node, as_traced, as_value, call_ufunc, is_traced

_LARGEST_PLAIN_PRODUCT = 30
_OF_SINGULAR_VALUES: dict[object, Callable[..., Tensor]] = {2: np.max, -2: np.min, "nuc": np.sum}


def _matmul(a: Node, b: Node) -> Node:
    if not a.shape or not b.shape or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ModelError(f"Arrays of shapes {a.shape} and {b.shape} have no matrix product.")
    if b.ndim == 1:
        if a.ndim == 1 or a.size <= _LARGEST_PLAIN_PRODUCT:
            return total(a * b, [a.ndim - 1])
        return reshape(_matmul(a, reshape(b, (b.size, 1))), a.shape[:-1])
    if b.ndim == 2:
        rows = reshape(a, (math.prod(a.shape[:-1]), a.shape[-1]))
        return reshape(linalg.matmul(rows, b), a.shape[:-1] + b.shape[1:])
    if a.ndim == 1:
        return total(reshape(a, (a.size, 1)) * b, [b.ndim - 2])
    terms = reshape(a, (*a.shape, 1)) * reshape(b, (*b.shape[:-2], 1, *b.shape[-2:]))
    return total(terms, [terms.ndim - 2])


def _vecdot(a: Node, b: Node) -> Node:
    return total(a * b, [max(a.ndim, b.ndim) - 1])


UFUNCS.update(
    matmul=_matmul,
    vecdot=_vecdot,
    matvec=lambda a, b: _vecdot(a, reshape(b, (*b.shape[:-1], 1, b.shape[-1]))),
)
implements(np.linalg.vecdot)(np.vecdot)
implements(np.linalg.trace)(lambda x, offset=0: np.trace(x, offset, -2, -1))
implements(np.linalg.matmul)(np.matmul)


@implements(np.tensordot)
def _tensordot(a: Tensor, b: Tensor, axes: Any = 2) -> Traced:
    left, right = as_node(a), as_node(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    inner = [[k % x.ndim for k in np.atleast_1d(own)] for x, own in zip((left, right), pair)]
    outer = [[k for k in range(x.ndim) if k not in own] for x, own in zip((left, right), inner)]
    shared = [left.shape[k] for k in inner[0]]
    if shared != [right.shape[k] for k in inner[1]]:
        raise ModelError(f"Arrays of shapes {left.shape} and {right.shape} differ along {axes}.")
    rows, columns = ([x.shape[k] for k in own] for x, own in zip((left, right), outer))
    product = linalg.matmul(
        reshape(transpose(left, outer[0] + inner[0]), (math.prod(rows), math.prod(shared))),
        reshape(transpose(right, inner[1] + outer[1]), (math.prod(shared), math.prod(columns))),
    )
    return Traced(reshape(product, (*rows, *columns)))


@implements(np.dot)
def _dot(a: Tensor, b: Tensor) -> Tensor:
    ranks = as_traced(a).ndim, as_traced(b).ndim
    if 0 in ranks:
        return call_ufunc("multiply", (a, b))
    return call_ufunc("matmul", (a, b)) if ranks[1] <= 2 else _tensordot(a, b, (-1, -2))


@implements(np.inner)
def _inner(a: Tensor, b: Tensor) -> Tensor:
    return _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b)


implements(np.vdot)(lambda a, b: as_traced(a).ravel() @ as_traced(b).ravel())
implements(np.outer, np.linalg.outer)(
    lambda a, b: as_traced(a).reshape(-1, 1) * as_traced(b).ravel()
)
implements(np.linalg.multi_dot)(lambda arrays: functools.reduce(np.matmul, arrays))


@implements(np.kron)
def _kron(a: Tensor, b: Tensor) -> Tensor:
    a, b = as_traced(a), as_traced(b)
    left, right = ((1,) * (max(a.ndim, b.ndim) - x.ndim) + x.shape for x in (a, b))
    spread = a.reshape([k for n in left for k in (n, 1)])
    return (spread * b.reshape([k for n in right for k in (1, n)])).reshape(
        np.multiply(left, right)
    )


@implements(np.cross)
def _cross(a: Tensor, b: Tensor) -> Tensor:
    a, b, following, preceding = as_traced(a), as_traced(b), [1, 2, 0], [2, 0, 1]
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        refuse("np.cross of vectors whose length is not 3")
    return a[..., following] * b[..., preceding] - a[..., preceding] * b[..., following]


def _along(x: Node, own: str, letters: Sequence[str]) -> Node:
    """`x`, whose axes are named by `own`, with one axis for each of `letters`."""
    steps = contiguous_steps(x.shape)
    shape = tuple(x.shape[own.index(k)] if k in own else 1 for k in letters)
    summed = tuple(sum(step for name, step in zip(own, steps) if name == k) for k in letters)
    return view(x, shape, Stride(0, summed))


@implements(np.einsum)
def _einsum(subscripts: object, *operands: Tensor, optimize: object = False) -> Traced:
    if not isinstance(subscripts, str):
        refuse("np.einsum without a string of subscripts")
    nodes = [as_node(x) for x in operands]
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    spare = "".join(k for k in string.ascii_letters if k not in subscripts)
    hidden = [
        x.ndim - len(own) + 3 if "..." in own else 0 for x, own in zip(nodes, given.split(","))
    ]
    names = [own.replace("...", spare[:n][::-1]) for own, n in zip(given.split(","), hidden)]
    if not arrow:
        result = "..." + "".join(sorted(k for k in given if k.isalpha() and given.count(k) == 1))
    result = result.replace("...", spare[: max(hidden)][::-1])
    # NumPy checks the subscripts against the shapes.
    np.einsum_path(subscripts, *[np.broadcast_to(0.0, x.shape) for x in nodes])

    product, have = constant(1.0), ""
    for k, (node, own) in enumerate(zip(nodes, names)):
        letters = list(dict.fromkeys(have + own))
        later = result + "".join(names[k + 1 :])
        terms = _along(product, have, letters) * _along(node, own, letters)
        product = total(terms, [axis for axis, name in enumerate(letters) if name not in later])
        have = "".join(name for name in letters if name in later)
    return Traced(_along(product, have, result))


def square_matrices(a: Tensor, caller: str) -> Node:
    node = as_node(a)
    if node.ndim < 2 or node.shape[-1] != node.shape[-2]:
        raise ModelError(f"{caller} needs a square matrix, not an array of shape {node.shape}.")
    return node


@implements(np.linalg.cholesky)
def _cholesky(a: Tensor, upper: bool = False) -> Tensor:
    matrices = square_matrices(a.mT if upper else a, "np.linalg.cholesky")
    lower = Traced(linalg.over_batches(lambda m: [linalg.cholesky(m)], matrices)[0])
    return lower.mT if upper else lower


def solved(solver: Any, matrices: Node, b: Tensor) -> Traced:
    """Apply ``solver(matrix, columns)`` to a vector, a matrix or stacks of matrices."""
    right = as_node(b)
    columns = reshape(right, (right.size, 1)) if right.ndim == 1 else right
    if columns.ndim < 2 or columns.shape[-2] != matrices.shape[-1]:
        raise ModelError(f"A system of shape {matrices.shape} cannot be solved for {right.shape}.")
    (solution,) = linalg.over_batches(lambda m, c: [solver(m, c)], matrices, columns)
    return Traced(reshape(solution, solution.shape[:-1]) if right.ndim == 1 else solution)


@implements(np.linalg.solve)
def _solve(a: Tensor, b: Tensor) -> Traced:
    return solved(_solution, square_matrices(a, "np.linalg.solve"), b)


def _solution(matrix: Node, columns: Node) -> Node:
    """NumPy has no triangular solve, so this is how a Cholesky factor is often used."""
    for factor, transposed in (matrix, False), (transpose(matrix), True):
        if factor.op is linalg.cholesky:
            return linalg.solve_lower(factor, columns, transposed)
    return linalg.solve(matrix, columns)[0]


@implements(np.linalg.inv)
def _inv(a: Tensor) -> Traced:
    return _solve(a, np.eye(square_matrices(a, "np.linalg.inv").shape[-1]))


class SlogdetResult(NamedTuple):
    sign: Traced
    logabsdet: Traced


@implements(np.linalg.slogdet)
def _slogdet(a: Tensor) -> SlogdetResult:
    matrices = square_matrices(a, "np.linalg.slogdet")
    column = broadcast_to(constant(0.0), (matrices.shape[-1], 1))
    results = linalg.over_batches(lambda m: linalg.solve(m, column)[1:], matrices)
    return SlogdetResult(*map(Traced, results))


@implements(np.linalg.det)
def _det(a: Tensor) -> Tensor:
    sign, size = _slogdet(a)
    return Traced(sign.node * ew.exp(size.node))


class EighResult(NamedTuple):
    eigenvalues: Traced
    eigenvectors: Traced


@implements(np.linalg.eigh)
def _eigh(a: Tensor, UPLO: str = "L") -> EighResult:
    matrices = square_matrices(a.mT if UPLO.upper() == "U" else a, "np.linalg.eigh")
    return EighResult(*map(Traced, linalg.over_batches(eigen.eigh, matrices)))


implements(np.linalg.eigvalsh)(lambda a, UPLO="L": _eigh(a, UPLO).eigenvalues)


class SVDResult(NamedTuple):
    U: Traced
    S: Traced
    Vh: Traced


@implements(np.linalg.svd)
def _svd(a: Tensor, full_matrices: bool = True, compute_uv: bool = True) -> SVDResult | Traced:
    matrices = as_node(a)
    if matrices.ndim < 2 or not matrices.size:
        raise ModelError(f"np.linalg.svd needs a matrix, not an array of shape {matrices.shape}.")
    if compute_uv and full_matrices and matrices.shape[-1] != matrices.shape[-2]:
        raise ModelError(
            f"The extra singular vectors of a matrix of shape {matrices.shape[-2:]} are arbitrary, "
            "and have no derivative. Pass full_matrices=False to np.linalg.svd."
        )
    result = SVDResult(*map(Traced, linalg.over_batches(singular.svd, matrices)))
    return result if compute_uv else result.S


implements(np.linalg.svdvals)(lambda x: _svd(x, compute_uv=False))


@implements(np.polyfit)
def _polyfit(x: Tensor, y: Tensor, deg: int) -> Tensor:
    if is_traced(x):
        refuse("np.polyfit with a latent x")
    return np.polyfit(as_value(x), np.eye(len(x)), deg) @ as_traced(y)


@implements(np.linalg.matrix_power)
def _matrix_power(a: Tensor, n: int) -> Tensor:
    if n < 0:
        return _matrix_power(_inv(a), -n)
    if n <= 1:
        return a if n else np.broadcast_to(np.eye(a.shape[-1]), a.shape)
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@implements(np.linalg.norm)
def _norm(
    x: Tensor, ord: float | str | None = None, axis: Axis = None, keepdims: bool = False
) -> Tensor:
    axes = axes_of(axis, x.ndim)
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        squares = np.sum(x**2, axes, keepdims=keepdims)
        # The slope of the root is infinite at zero, where that of the norm is taken to be zero.
        return np.where(squares == 0, 0, np.sqrt(squares))
    if len(axes) == 2 and ord in _OF_SINGULAR_VALUES:
        values = _svd(np.moveaxis(x, axes, (-2, -1)), compute_uv=False)
        size = _OF_SINGULAR_VALUES[ord](values, axis=-1)
        return np.expand_dims(size, axes) if keepdims else size
    if len(axes) != 1 or isinstance(ord, str):
        refuse(f"np.linalg.norm of a matrix with ord={ord!r}")
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axes, keepdims=keepdims)
    terms = np.sum(abs(x) ** ord if ord else x != 0, axes, keepdims=keepdims)
    return terms ** (1 / ord) if ord else terms
