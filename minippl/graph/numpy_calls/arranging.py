"""Functions that only move elements. NumPy itself works out where each one goes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import DTypeLike

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph import indexing
from minippl.graph.axes import labels_after_index, labels_of_axes
from minippl.graph.codes import note_missing_codes, note_row_pick
from minippl.graph.data import library_of, unwrap
from minippl.graph.dispatch import refuse
from minippl.graph.node import ONE, Node, constant, full
from minippl.graph.numpy_calls.table import cast, implements
from minippl.graph.traced import (
    Tensor,
    Traced,
    as_node,
    as_traced,
    is_traced,
    is_truth,
    labels_on,
)


def _skeleton(x: Tensor) -> np.ndarray:
    """An array of the shape of `x` that takes no memory, for NumPy to check arguments on."""
    return np.broadcast_to(False, x.shape)


def _moving(original: Callable[..., Any]) -> Callable[..., Any]:
    def moved(a: Tensor, *args: Any, **options: Any) -> Tensor:
        if is_traced([*args, *options.values()]):
            refuse(f"np.{original.__name__} with a traced size or position")
        a = as_traced(a)
        own = indexing.positions_in(a.node)
        found = original(own, *args, **options)

        def pick(positions: np.ndarray, k: int | None) -> Traced:
            node = indexing.select(a.node, np.asarray(positions))
            if not np.may_share_memory(positions, own):
                return Traced(node, None, a.boolean)
            if k is None:
                return a.viewed(node, lambda array: original(array, *args, **options))
            return a.viewed(node, lambda array: original(array, *args, **options)[k])

        if isinstance(found, list | tuple):
            return [pick(part, k) for k, part in enumerate(found)]
        return pick(found, None)

    return moved


def _padding(original: Callable[..., Any]) -> Callable[..., Any]:
    """For functions that move elements and fill the rest with zeros."""

    def moved(a: Tensor, *args: Any, **options: Any) -> Traced:
        node = as_node(a)
        found = original(indexing.positions_in(node) + 1, *args, **options)
        return Traced(ew.where(found > 0, indexing.select(node, np.maximum(found - 1, 0)), 0))

    return moved


_original: Any
for _original in (
    *(np.flip, np.fliplr, np.flipud, np.roll, np.rot90, np.repeat, np.tile, np.resize, np.delete),
    *(np.diagonal, np.split, np.array_split, np.hsplit, np.vsplit, np.linalg.diagonal),
    np.lib.stride_tricks.sliding_window_view,
):
    implements(_original)(_moving(_original))
for _original in np.diag, np.diagflat:
    implements(_original)(_padding(_original))


def _reshaping(original: Callable[..., Any]) -> Callable[..., Any]:
    def reshaped(a: Tensor, *args: Any, **options: Any) -> Tensor:
        a = as_traced(a)
        return _reshape(a, original(_skeleton(a), *args, **options).shape)

    return reshaped


for _original in np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d, np.atleast_3d:
    implements(_original)(_reshaping(_original))


@implements(np.reshape)
def _reshape(a: Traced, shape: Any, order: str = "C") -> Traced:
    if order != "C":
        return _moving(np.reshape)(a, shape, order=order)
    shape = _skeleton(a).reshape(shape).shape
    node = indexing.reshape(a.node, shape)
    if sum(n > 1 for n in a.shape) > 1 and a.node.op is indexing.VIEW:
        # NumPy copies where no strides can give the new shape, as after a transpose.
        places = a.places()[1]
        if not np.may_share_memory(places.reshape(shape), places):
            return Traced(node, None, a.boolean)
    return a.viewed(node, lambda array: array.reshape(shape))


@implements(np.ravel)
def _ravel(a: Traced, order: Any = "C") -> Traced:
    flat = _reshape(a, -1, order)
    broken = a.node.op is indexing.VIEW and not a.places()[1].flags[order]
    return flat.copy() if broken else flat


@implements(np.transpose)
def _transpose(a: Traced, axes: Any = None) -> Traced:
    order = range(a.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, a.ndim)
    np.transpose(_skeleton(a), order)
    result = a.viewed(indexing.transpose(a.node, order), lambda array: array.transpose(order))
    result.labels = labels_of_axes(a.labels, a.ndim, order)
    return result


def _permuting(original: Callable[..., Any]) -> Callable[..., Any]:
    def permuted(a: Traced, *args: Any, **options: Any) -> Traced:
        # Each axis of this stand-in is known by its length.
        stand_in = np.broadcast_to(False, range(a.ndim))
        return _transpose(a, original(stand_in, *args, **options).shape)

    return permuted


for _original in np.swapaxes, np.moveaxis, np.matrix_transpose, np.linalg.matrix_transpose:
    implements(_original)(_permuting(_original))


@implements(np.broadcast_to)
def _broadcast_to(array: Tensor, shape: Any) -> Traced:
    node = as_node(array)
    spread = indexing.broadcast_to(node, np.broadcast_to(_skeleton(node), shape).shape)
    return Traced(spread, None, is_truth(array))


@implements(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Tensor) -> tuple[Any, ...]:
    shape = ew.common_shape([as_node(x) for x in arrays])
    return tuple(np.broadcast_to(x, shape) for x in arrays)


@implements(np.meshgrid)
def _meshgrid(*vectors: Tensor, **options: Any) -> tuple[Any, ...]:
    flat = [as_traced(x).ravel() for x in vectors]
    grids = np.meshgrid(*[np.arange(x.size) for x in flat], **options)
    return tuple(x[grid] for x, grid in zip(flat, grids))


@implements(np.concatenate)
def _concatenate(
    arrays: Sequence[Tensor], axis: int | None = 0, dtype: DTypeLike | None = None
) -> Traced:
    nodes = [as_node(x) for x in arrays]
    if axis is None:
        return cast(Traced(indexing.flatten_all(nodes), None, is_truth(arrays)), dtype)
    np.concatenate([_skeleton(x) for x in nodes], axis)
    joined = indexing.concatenate(nodes, normalize_axis_index(axis, nodes[0].ndim))
    return cast(Traced(joined, None, is_truth(arrays)), dtype)


@implements(np.stack)
def _stack(arrays: Sequence[Tensor], axis: int = 0, dtype: DTypeLike | None = None) -> Traced:
    nodes = [as_node(x) for x in arrays]
    if len(shapes := {x.shape for x in nodes}) > 1:
        raise ModelError(f"np.stack needs arrays of one shape, not {sorted(shapes)}.")
    joined = indexing.stack(nodes, normalize_axis_index(axis, nodes[0].ndim + 1))
    return cast(Traced(joined, None, is_truth(arrays)), dtype)


@implements(np.hstack)
def _hstack(arrays: Sequence[Tensor]) -> Traced:
    pieces = [np.atleast_1d(as_traced(x)) for x in arrays]
    return _concatenate(pieces, 0 if pieces[0].ndim == 1 else 1)


@implements(np.column_stack)
def _column_stack(arrays: Sequence[Tensor]) -> Traced:
    pieces = [as_traced(x) for x in arrays]
    return _concatenate([x.reshape(-1, 1) if x.ndim < 2 else x for x in pieces], 1)


implements(np.vstack)(lambda arrays: _concatenate([np.atleast_2d(as_traced(x)) for x in arrays]))
implements(np.dstack)(lambda arrays: _concatenate([np.atleast_3d(as_traced(x)) for x in arrays], 2))
implements(np.append)(lambda arr, values, axis=None: _concatenate([arr, values], axis))


class _Pool:
    """Several arrays laid end to end, so that NumPy can arrange their positions together."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def add(self, x: Tensor) -> np.ndarray:
        start = sum(node.size for node in self.nodes)
        self.nodes.append(as_node(x))
        return start + indexing.positions_in(self.nodes[-1])

    def at(self, positions: np.ndarray) -> Traced:
        return Traced(indexing.select(indexing.flatten_all(self.nodes), positions))


@implements(np.block)
def _block(arrays: Sequence[Tensor]) -> Traced:
    pool = _Pool()

    def entered(x: Tensor) -> Tensor:
        return [entered(part) for part in x] if isinstance(x, list) else pool.add(x)

    return pool.at(np.block(entered(arrays)))


@implements(np.insert)
def _insert(arr: Tensor, obj: Any, values: Tensor, axis: int | None = None) -> Traced:
    pool = _Pool()
    return pool.at(np.insert(pool.add(arr), obj, pool.add(values), axis))


@implements(np.pad)
def _pad(
    array: Tensor, pad_width: Any, mode: Any = "constant", constant_values: Tensor = 0
) -> Traced:
    pool = _Pool()
    own = pool.add(array)
    if mode == "constant":
        return pool.at(np.pad(own, pad_width, constant_values=pool.add(constant_values)))
    if mode not in ("edge", "reflect", "symmetric", "wrap"):
        refuse(f"np.pad with mode={mode!r}")
    return pool.at(np.pad(own, pad_width, mode))


@implements(np.tril)
def _tril(m: Traced, k: int = 0) -> Traced:
    return Traced(ew.where(np.tri(m.shape[-2], m.shape[-1], k), m.node, 0), None, m.boolean)


@implements(np.triu)
def _triu(m: Traced, k: int = 0) -> Traced:
    return Traced(ew.where(np.tri(m.shape[-2], m.shape[-1], k - 1), 0, m.node), None, m.boolean)


@implements(np.fill_diagonal)
def _fill_diagonal(a: Tensor, val: Tensor) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


@implements(np.full_like)
def _full_like(
    a: Tensor, fill_value: Tensor, dtype: DTypeLike | None = None, shape: Any = None
) -> Traced:
    filled = _broadcast_to(fill_value, np.shape(a) if shape is None else shape)
    return filled.astype(a.dtype if dtype is None else dtype)


implements(np.zeros_like, np.empty_like)(
    lambda a, dtype=None, shape=None: _full_like(a, 0, dtype, shape)
)
implements(np.ones_like)(lambda a, dtype=None, shape=None: _full_like(a, 1, dtype, shape))
implements(np.copyto)(lambda dst, src, where=True: dst.fill(np.where(where, as_traced(src), dst)))
implements(np.diag_indices_from)(lambda arr: np.diag_indices_from(_skeleton(arr)))
implements(np.tril_indices_from)(lambda arr, k=0: np.tril_indices_from(_skeleton(arr), k))
implements(np.triu_indices_from)(lambda arr, k=0: np.triu_indices_from(_skeleton(arr), k))


def plain_key(key: Any) -> Any:
    """An index with lists and labelled arrays made into NumPy arrays."""
    if isinstance(key, tuple):
        return tuple(plain_key(k) for k in key)
    if indexing.is_basic(key):
        return key
    if isinstance(key, Traced):
        if key.node.value is None:
            raise ModelError(
                "Which elements are meant cannot depend on a latent value here, since shapes are "
                "fixed. Use np.where(condition, a, b)."
            )
        return key.node.value.astype(bool if key.boolean else np.intp)
    array = unwrap(key)
    if array.dtype == object and all(isinstance(k, int | np.integer) for k in array.flat):
        array = np.array(array.tolist())
    if array.size and array.dtype.kind not in "biu":
        raise ModelError(
            f"An index must be integers or booleans, but this one has {array.flat[0]}. Use "
            ".astype(int), or mp.index for categories, and drop missing values first."
        )
    return array if array.size else array.astype(np.intp)


@implements("assigned")
def _assigned(old: Node, places: np.ndarray, key: object, new: Node) -> Node:
    """`old` after ``view[key] = new``, where `places` has the view's positions in it."""
    chosen, places = indexing.positions_in(old), places[plain_key(key)]
    chosen.flat[places] = old.size + indexing.assigned_positions(new, places.shape)
    return indexing.select(indexing.flatten_all([old, new]), chosen)


@implements("getitem")
def getitem(a: Traced, key: Any) -> Traced:
    """``a[key]`` with arrays in the key. A traced index that is out of range gives NaN."""
    parts = list(key) if isinstance(key, tuple) else [key]
    computed = {
        k: as_node(part)
        for k, part in enumerate(parts)
        if is_traced(part) and as_node(part).value is None and not is_truth(part)
    }
    own = indexing.positions_in(a.node)
    if not computed:
        return _picked(a, parts, own)

    plain = [
        np.zeros(computed[k].shape, np.intp) if k in computed else plain_key(part)
        for k, part in enumerate(parts)
    ]
    positions, valid = constant(own[tuple(plain)]), ONE
    for k, index in computed.items():
        axis = _axis_of(plain, k, a.ndim)
        note_row_pick(a, index, axis)
        length, step = a.shape[axis], indexing.contiguous_steps(a.shape)[axis]
        # NumPy tells which element of the index each element of the result comes from.
        counter = np.arange(index.size).reshape((-1,) + (1,) * (a.ndim - axis - 1))
        counted = np.broadcast_to(counter, (*a.shape[:axis], index.size, *a.shape[axis + 1 :]))
        source = counted[(*plain[:k], indexing.positions_in(index), *plain[k + 1 :])]
        spread = indexing.select(index, np.asarray(source))
        valid = valid & (spread >= -length) & (spread < length) & ew.equal(spread, ew.floor(spread))
        positions = positions + ew.where(spread < 0, spread + length, spread) * step
    picked = indexing.gather(a.node, ew.stop_gradient(positions))
    return Traced(ew.where(valid, picked, np.nan), None, a.boolean)


def _picked(a: Traced, parts: list[Any], own: np.ndarray) -> Traced:
    """``a[parts]`` for known indices. `own` holds the position of each element of `a`."""
    plain = plain_key(tuple(parts))
    node = indexing.select(a.node, np.asarray(own[plain]))
    for k, part in enumerate(plain):
        if isinstance(part, np.ndarray):
            axis, from_table = _axis_of(plain, k, a.ndim), bool(library_of(parts[k]))
            node = note_missing_codes(node, a, plain, k, axis, from_table)
    labels = labels_after_index(a.labels, a.ndim, plain, [labels_on(part) for part in parts])
    return Traced(node, labels, a.boolean)


def _axis_of(key: Sequence[Any], k: int, ndim: int) -> int:
    def width(part: Any) -> int:
        if isinstance(part, np.ndarray) and part.dtype == bool:
            return part.ndim
        return 0 if part is None else 1

    if any(part is Ellipsis for part in key[:k]):
        return ndim - sum(map(width, key[k:]))
    return sum(map(width, key[:k]))


@implements(np.take)
def take(a: Tensor, indices: Tensor, axis: int | None = None) -> Traced:
    a = as_traced(a).ravel() if axis is None and np.ndim(a) != 1 else as_traced(a)
    if is_truth(indices):
        indices = as_traced(indices).astype(int)
    return a[(*[slice(None)] * normalize_axis_index(axis or 0, a.ndim), indices)]


@implements(np.take_along_axis)
def take_along_axis(arr: Tensor, indices: Tensor, axis: int = -1) -> Traced:
    arr = as_traced(arr)
    key: list[Any] = list(np.indices(arr.shape, sparse=True))
    key[axis] = indices
    return arr[tuple(key)]


@implements(np.choose)
def _choose(a: Tensor, choices: Sequence[Tensor]) -> Traced:
    index, *options = _broadcast_arrays(as_traced(a).astype(int), *choices)
    return take_along_axis(_stack(options), index[None], 0)[0]


@implements(np.compress)
def _compress(condition: Tensor, a: Tensor, axis: int | None = None) -> Traced:
    return take(a, np.flatnonzero(plain_key(condition)), axis)


def added_at(shape: tuple[int, ...], key: Any, values: Tensor) -> Node:
    """Zeros, with `values` added at `key` as often as it names each place."""
    places = np.asarray(indexing.positions_in(full(shape, 0))[plain_key(key)])
    spread = _broadcast_to(values, places.shape).node
    return indexing.scatter(shape, [indexing.place_at(spread, places)])


@implements("add.at")
def _add_at(a: Tensor, indices: Tensor, b: Tensor) -> None:
    if not isinstance(a, Traced):
        raise ModelError(
            "A traced value cannot be added into a plain NumPy array. Use "
            "np.bincount(index, weights=values, minlength=n)."
        )
    a[...] = Traced(a.node + added_at(a.shape, indices, b))


@implements(np.bincount)
def _bincount(x: Tensor, weights: Tensor = None, minlength: int = 0) -> Traced:
    bins = np.bincount(plain_key(x), minlength=operator.index(minlength))
    return Traced(added_at(bins.shape, x, weights))
