"""Differences, integrals, interpolation and polynomials."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from minippl.errors import ModelError
from minippl.graph.indexing import gather
from minippl.graph.numpy_calls.table import Axis, cast, implements
from minippl.graph.traced import Tensor, Traced, as_node, as_traced, as_value, is_traced


def _part(a: Tensor, axis: int, start: int | None, stop: int | None) -> Tensor:
    return a[(*[slice(None)] * (axis % a.ndim), slice(start, stop))]


@implements(np.diff)
def _diff(
    a: Tensor, n: int = 1, axis: int = -1, prepend: Tensor = None, append: Tensor = None
) -> Tensor:
    a = as_traced(a)
    if not n:
        return a
    edge = [1 if k == axis % a.ndim else length for k, length in enumerate(a.shape)]
    pieces = [as_traced(x) for x in (prepend, a, append) if x is not None]
    a = np.concatenate([x if x.ndim else np.broadcast_to(x, edge) for x in pieces], axis)
    for _ in range(n):
        later, earlier = _part(a, axis, 1, None), _part(a, axis, None, -1)
        a = later != earlier if a.boolean else later - earlier
    return a


implements(np.ediff1d)(lambda ary: _diff(ary.ravel()))


@implements(np.gradient)
def _gradient(f: Any, *spacings: Tensor, axis: Axis = None) -> Tensor:
    f = as_traced(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    spacings = spacings if len(spacings) > 1 else (spacings or (1.0,)) * len(axes)
    found = tuple(_slopes(f, as_value(own), k) for own, k in zip(spacings, axes, strict=True))
    return found if len(found) > 1 else found[0]


def _slopes(f: Any, spacing: Tensor, axis: int) -> Tensor:
    widths = np.diff(spacing) if spacing.ndim else spacing * np.ones(f.shape[axis] - 1)
    slopes, before, after = _diff(np.moveaxis(f, axis, -1)) / widths, widths[:-1], widths[1:]
    middle = (slopes[..., :-1] * after + slopes[..., 1:] * before) / (before + after)
    return np.moveaxis(np.concatenate([slopes[..., :1], middle, slopes[..., -1:]], -1), -1, axis)


@implements(np.trapezoid)
def _trapezoid(y: Tensor, x: Tensor = None, dx: Tensor = 1.0, axis: int = -1) -> Tensor:
    y = np.moveaxis(as_traced(y), axis, -1)
    if x is not None:
        x = as_value(x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    return np.sum(dx * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)


@implements(np.linspace)
def _linspace(
    start: Tensor,
    stop: Tensor,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    dtype: DTypeLike | None = None,
    axis: int = 0,
) -> Tensor:
    start, stop = np.broadcast_arrays(as_traced(start), as_traced(stop))
    counts = np.arange(num).reshape((-1,) + (1,) * start.ndim)
    gaps = max(num - endpoint, 1)
    # In NumPy's order of operations, so that points that are whole there are whole here.
    points = np.where(counts == gaps, stop, counts * ((stop - start) / gaps) + start)
    whole = dtype is not None and np.dtype(dtype).kind in "iu"
    points = np.moveaxis(cast(np.floor(points) if whole else points, dtype), 0, axis)
    return (points, (stop - start) / (num - endpoint)) if retstep else points


implements(np.logspace)(
    lambda start, stop, num=50, endpoint=True, base=10.0: (
        base ** _linspace(start, stop, num, endpoint)
    )
)


@implements(np.geomspace)
def _geomspace(start: Tensor, stop: Tensor, num: int = 50, endpoint: bool = True) -> Tensor:
    ratio = as_traced(stop) / start
    return start * ratio ** np.linspace(np.zeros(ratio.shape), 1, num, endpoint)


def _at(vector: Tensor, positions: Tensor) -> Tensor:
    return Traced(gather(as_node(vector), as_node(positions)))


@implements(np.searchsorted)
def _searchsorted(a: Tensor, v: Tensor, side: str = "left") -> Tensor:
    a, v = as_traced(a), as_value(v)
    count: Tensor = np.zeros(v.shape)
    for power in reversed(range(a.size.bit_length())):
        further = count + 2**power
        entry = _at(a, further - 1)
        passed = (further <= a.size) & _comes_before(entry, v, side)
        count = np.where(passed, further, count)
    return count


def _comes_before(entry: Tensor, v: Tensor, side: str) -> Tensor:
    """In NumPy's order, where NaN is the largest value."""
    if side == "left":
        return ~((entry >= v) | np.isnan(entry))
    return (entry <= v) | np.isnan(v)


implements(np.digitize)(
    lambda x, bins, right=False: _searchsorted(_increasing(bins), x, "left" if right else "right")
)


def _increasing(points: Tensor) -> Tensor:
    points = as_value(points)
    if points.ndim != 1 or not points.size:
        raise ModelError(f"A grid must be a vector with some points, not of shape {points.shape}.")
    if not is_traced(points) and not np.all(np.diff(points) >= 0):
        raise ModelError("The points of this grid do not increase. Sort them first.")
    return points


@implements(np.interp)
def _interp(
    x: Tensor,
    xp: Tensor,
    fp: Tensor,
    left: Tensor = None,
    right: Tensor = None,
    period: Tensor = None,
) -> Tensor:
    if period is not None:
        xp = as_value(xp) % period
        xp, fp = np.sort(xp), as_traced(fp)[np.argsort(xp)]
        wrapped = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        return _interp(as_value(x) % period, wrapped, np.concatenate([fp[-1:], fp, fp[:1]]))
    x, xp, fp = as_value(x), _increasing(xp), as_value(fp)
    if fp.shape != xp.shape:
        raise ModelError(f"np.interp has xp of shape {xp.shape} but fp of shape {fp.shape}.")
    below = np.clip(np.searchsorted(xp, x, side="right") - 1, 0, max(xp.size - 2, 0))
    x0, x1, y0, y1 = (_at(values, below + k) for values in (xp, fp) for k in (0, 1))
    inside = np.where(x >= xp[-1], fp[-1], y0 + (y1 - y0) * ((x - x0) / (x1 - x0)))
    inside = inside if right is None else np.where(x > xp[-1], right, inside)
    return np.where(x < xp[0], fp[0] if left is None else left, inside)


@implements(np.polyval)
def _polyval(p: Tensor, x: Tensor) -> Tensor:
    x = as_value(x)
    value = np.zeros(x.shape)
    for k, coefficient in enumerate(as_value(p)):
        value = value * x + coefficient if k else value + coefficient
    return value


@implements(np.vander)
def _vander(x: Tensor, N: int | None = None, increasing: bool = False) -> Tensor:
    columns = [x**k for k in range(len(x) if N is None else N)]
    return np.stack(columns if increasing else columns[::-1], axis=1)


@implements(np.convolve)
def _convolve(a: Tensor, v: Tensor, mode: str = "full") -> Tensor:
    short, long = sorted((as_traced(a).ravel(), as_traced(v).ravel()), key=len)
    m = len(short)
    margins = {"full": (m - 1, m - 1), "same": (m // 2, (m - 1) // 2), "valid": (0, 0)}[mode]
    padded = np.concatenate([np.zeros(margins[0]), long, np.zeros(margins[1])])
    products = np.lib.stride_tricks.sliding_window_view(padded, m) * short[::-1]
    if any(margins) and (short.node.value is None or not np.isfinite(short.node.value).all()):
        # The padding is no part of the sum, and its product with an infinity would be NaN.
        is_inside = np.pad(np.ones(len(long), bool), margins)
        products = np.where(np.lib.stride_tricks.sliding_window_view(is_inside, m), products, 0.0)
    return np.sum(products, axis=1)


implements(np.correlate)(lambda a, v, mode="valid": _correlate(as_traced(a), as_traced(v), mode))


def _correlate(a: Tensor, v: Tensor, mode: str) -> Tensor:
    return _convolve(a, v[::-1], mode) if len(a) >= len(v) else _correlate(v, a, mode)[::-1]


@implements(np.apply_along_axis)
def _apply_along_axis(func1d: Any, axis: int, arr: Tensor, *args: Any, **options: Any) -> Tensor:
    rows = np.moveaxis(arr, axis, -1)
    results = np.stack([func1d(row, *args, **options) for row in rows.reshape(-1, rows.shape[-1])])
    results = results.reshape(rows.shape[:-1] + results.shape[1:])
    added = range(rows.ndim - 1, results.ndim)
    return np.moveaxis(results, added, [axis % arr.ndim + k for k in range(len(added))])
