"""Sums, extremes, running totals and order statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph import loops, reductions
from minippl.graph.axes import labels_of_axes
from minippl.graph.dispatch import refuse
from minippl.graph.indexing import Part, broadcast_to, gather, reshape, scatter, stack
from minippl.graph.node import Node, full
from minippl.graph.numpy_calls.table import Axis, axes_of, cast, implements, size_of
from minippl.graph.sorting import argsort
from minippl.graph.traced import Tensor, Traced, as_node, as_traced, labels_on

Axes = tuple[int, ...]

_LONGEST_UNROLLED_TOTAL = 8
# Comparing all pairs needs no branch and works on vectors, which is quicker for short rows.
_LONGEST_RANKED_BY_PAIRS = 32


def _reduction(
    reduce: Callable[[Node, Axes], Node], neutral: float, boolean: bool = False
) -> Callable[..., Any]:
    def reduced(
        a: Tensor,
        axis: Axis = None,
        dtype: DTypeLike | None = None,
        *,
        keepdims: bool = False,
        where: Tensor = True,
        initial: Tensor = None,
    ) -> Traced:
        node = ew.where(as_node(where), cast(a, dtype).node, neutral)
        axes = axes_of(axis, node.ndim)
        result = reduce(node, axes)
        if initial is not None:
            result = reduce(stack([result, broadcast_to(as_node(initial), result.shape)]), (0,))
        kept = reductions.kept_shape(node.shape, axes)
        if keepdims:
            return cast(Traced(reshape(result, kept), None, boolean), dtype)
        left = [axis for axis in range(node.ndim) if axis not in axes]
        return cast(Traced(result, labels_of_axes(labels_on(a), node.ndim, left), boolean), dtype)

    return reduced


def _running(op: ew.Elementwise, first: float) -> Callable[..., Any]:
    def running(a: Tensor, axis: int | None = None, dtype: DTypeLike | None = None) -> Tensor:
        a = cast(a, bool if op.boolean else dtype)
        a = a.ravel() if axis is None and a.ndim != 1 else a
        rows = np.moveaxis(a, axis or 0, 0)
        if 0 < len(rows) <= _LONGEST_UNROLLED_TOTAL:
            totals = [rows[0].node]
            for row in rows[1:]:
                totals.append(op(totals[-1], row.node))
            history = stack(totals)
        else:

            def step(so_far: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
                return [op(*so_far, *row)], [op(*so_far, *row)]

            (history,) = loops.scan(step, [full(rows.shape[1:], first)], [as_node(rows)])[1]
        ordered = as_node(np.moveaxis(as_traced(Traced(history)), 0, axis or 0))
        return cast(Traced(ordered, a.labels, op.boolean), dtype)

    return running


cumsum = implements(np.cumsum)(_running(ew.add, 0))
cumprod = implements(np.cumprod)(_running(ew.multiply, 1))


def _product(x: Node, axes: Axes) -> Node:
    for axis in reversed(axes):
        if not x.shape[axis]:
            x = reductions.total(x, [axis]) + 1
        else:
            x = cumprod(Traced(x), axis).take(-1, axis).node
    return x


def _largest(x: Node, axes: Axes) -> Node:
    if not size_of(x.shape, axes):
        raise ModelError("An array with no elements has no maximum or minimum.")
    return reductions.largest(x, axes)


total = implements(np.sum)(_reduction(reductions.total, 0))
product = implements(np.prod)(_reduction(_product, 1))
largest = implements(np.max, np.amax)(_reduction(_largest, -np.inf))
smallest = implements(np.min, np.amin)(_reduction(lambda x, axes: -_largest(-x, axes), np.inf))
every = implements(np.all)(_reduction(reductions.all_true, 1, True))
some = implements(np.any)(
    _reduction(lambda x, axes: reductions.total(ew.truth(x), axes) > 0, 0, True)
)
logsumexp = _reduction(reductions.logsumexp, -np.inf)


def _from_axis_zero(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, axis=0, **options: function(a, axis, **options)


for _name, _reduce, _accumulate in (
    ("add", total, cumsum),
    ("multiply", product, cumprod),
    ("maximum", largest, _running(ew.maximum, -np.inf)),
    ("minimum", smallest, _running(ew.minimum, np.inf)),
    ("logaddexp", logsumexp, _running(ew.logaddexp, -np.inf)),
    ("logical_and", every, _running(ew.logical_and, 1)),
    ("logical_or", some, _running(ew.logical_or, 0)),
):
    implements(f"{_name}.reduce")(_from_axis_zero(_reduce))
    implements(f"{_name}.accumulate")(_from_axis_zero(_accumulate))


@implements(np.mean)
def _mean(a: Tensor, axis: Axis = None, dtype: DTypeLike | None = None, **options: Any) -> Tensor:
    count = total(np.broadcast_to(1.0, a.shape), axis, **options)
    return cast(total(a, axis, dtype, **options) / count, dtype)


@implements(np.var)
def _var(
    a: Tensor,
    axis: Axis = None,
    dtype: DTypeLike | None = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
    where: Tensor = True,
) -> Tensor:
    if dtype is not None and np.dtype(dtype).kind != "f":
        refuse(f"A variance with dtype={np.dtype(dtype)}")
    squares = (a - _mean(a, axis, keepdims=True, where=where)) ** 2
    count = total(np.broadcast_to(1.0, a.shape), axis, keepdims=keepdims, where=where)
    return total(squares, axis, keepdims=keepdims, where=where) / np.maximum(count - ddof, 0)


@implements(np.cov)
def _cov(
    m: Tensor, y: Tensor = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None
) -> Tensor:
    tables = [as_traced(x) for x in (m, y) if x is not None]
    rows = np.vstack([x if rowvar else x.T for x in tables])
    centred = rows - _mean(rows, 1, keepdims=True)
    return np.squeeze(centred @ centred.T / (rows.shape[1] - (1 - bias if ddof is None else ddof)))


@implements(np.corrcoef)
def _corrcoef(x: Tensor, y: Tensor = None, rowvar: bool = True) -> Tensor:
    covariance = _cov(x, y, rowvar)
    scales = np.sqrt(np.diag(covariance) if covariance.ndim else covariance)
    return covariance / np.multiply.outer(scales, scales)


@implements(np.average)
def _average(a: Tensor, axis: Axis = None, weights: Tensor = None) -> Tensor:
    a = as_traced(a)
    if weights is None:
        return _mean(a, axis)
    weights = as_traced(weights)
    if weights.shape != a.shape:
        weights = weights.reshape([n if k == axis % a.ndim else 1 for k, n in enumerate(a.shape)])
    return total(a * weights, axis) / total(weights, axis)


implements(np.std)(lambda *args, **options: np.sqrt(_var(*args, **options)))
implements(np.ptp)(lambda *args, **options: largest(*args, **options) - smallest(*args, **options))
implements(np.count_nonzero)(lambda a, axis=None, **options: total(a != 0, axis, **options))


def _skipping_nan(function: Any) -> Callable[..., Any]:
    return lambda a, axis=None, **options: function(a, axis, where=~np.isnan(a), **options)


def _extreme_skipping_nan(function: Any) -> Callable[..., Any]:
    def extreme(a: Tensor, axis: Axis = None, *, keepdims: bool = False, **options: Any) -> Tensor:
        found = _skipping_nan(function)(a, axis, keepdims=keepdims, **options)
        if found.boolean or options.get("initial") is not None:
            return found
        return np.where(every(np.isnan(a), axis, keepdims=keepdims), np.nan, found)

    return extreme


for _name in "sum", "prod", "mean", "var", "std":
    implements(getattr(np, f"nan{_name}"))(_skipping_nan(getattr(np, _name)))
implements(np.nanmax)(_extreme_skipping_nan(np.max))
implements(np.nanmin)(_extreme_skipping_nan(np.min))
implements(np.array_equal)(lambda a, b: np.shape(a) == np.shape(b) and every(as_traced(a) == b))
implements(np.allclose)(lambda *args, **options: every(np.isclose(*args, **options)))


@implements(np.trace)
def _trace(a: Tensor, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tensor:
    return total(np.diagonal(a, offset, axis1, axis2), -1)


def _last(a: Tensor, axis: int | None) -> Tensor:
    return a.ravel() if axis is None else np.moveaxis(a, axis, -1)


def _with_keepdims(function: Callable[..., Any], axis_place: int) -> Callable[..., Any]:
    def kept(a: Tensor, *args: Any, keepdims: bool = False, **options: Any) -> Tensor:
        result = function(a, *args, **options)
        axis = args[axis_place] if len(args) > axis_place else options.get("axis")
        if not keepdims:
            return result
        return np.expand_dims(result, [k - a.ndim for k in axes_of(axis, a.ndim)])

    return kept


def _argmax(a: Tensor, axis: int | None = None) -> Tensor:
    rows = _last(a, axis)
    winners = (rows == largest(rows, -1, keepdims=True)) | np.isnan(rows)
    return smallest(np.where(winners, np.arange(rows.shape[-1]), rows.shape[-1]), -1)


implements(np.argmax)(_with_keepdims(_argmax, 0))
implements(np.argmin)(_with_keepdims(lambda a, axis=None: _argmax(-a, axis), 0))


def _in_order(a: Tensor, axis: int | None, as_positions: bool) -> Tensor:
    """The rows of `a`, sorted, or the positions that sort them. Ties keep their order."""
    rows = _last(a, axis)
    n = rows.shape[-1]
    starts = np.arange(0, rows.size, max(n, 1)).reshape((*rows.shape[:-1], 1))
    if n > _LONGEST_RANKED_BY_PAIRS:
        order = argsort(rows.node)
        placed = order if as_positions else gather(rows.node, order + starts)
    else:
        own, other = rows[..., :, None], rows[..., None, :]
        ranks = total((other < own) | ((other == own) & np.tri(n, k=-1, dtype=bool)), -1)
        values = np.broadcast_to(np.arange(n), rows.shape) if as_positions else rows
        placed = scatter(rows.shape, [Part(as_node(values), (ranks + starts).node)])
    result = np.where(some(np.isnan(rows), -1, keepdims=True), np.nan, as_traced(Traced(placed)))
    return result if axis is None else np.moveaxis(result, -1, axis)


@implements(np.sort)
def _sort(a: Tensor, axis: int | None = -1, kind: str | None = None) -> Tensor:
    return _in_order(a, axis, as_positions=False)


@implements(np.argsort)
def _argsort(a: Tensor, axis: int | None = -1, kind: str | None = None) -> Tensor:
    return _in_order(a, axis, as_positions=True)


def _quantile(a: Tensor, q: Tensor, axis: int | None = None) -> Tensor:
    if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ModelError(f"A quantile must be from 0 to 1, or from 0 to 100 per cent, not {q}.")
    ordered = np.moveaxis(_sort(_last(a, axis)), -1, 0)
    place = np.asarray(q) * (len(ordered) - 1)
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    share = np.reshape(place - below, place.shape + (1,) * (ordered.ndim - 1))
    return ordered[below] * (1 - share) + ordered[above] * share


implements(np.quantile)(_with_keepdims(_quantile, 1))
implements(np.percentile)(
    _with_keepdims(lambda a, q, axis=None: _quantile(a, np.divide(q, 100), axis), 1)
)
implements(np.median)(_with_keepdims(lambda a, axis=None: _quantile(a, 0.5, axis), 0))
