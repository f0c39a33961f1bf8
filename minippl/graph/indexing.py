"""Operations that move elements. Positions always count through an array in C order."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.graph.node import Node, Op, Shape, Share, apply, constant, full


class Stride(NamedTuple):
    """The position of element ``(i, j, ...)`` is ``offset + i * steps[0] + j * steps[1] + ...``."""

    offset: int
    steps: tuple[int, ...]

    def positions(self, shape: Shape) -> np.ndarray:
        found = np.full(shape, self.offset, dtype=np.intp)
        for grid, step in zip(np.indices(shape, sparse=True), self.steps):
            found += grid * step
        return found


class Part(NamedTuple):
    """Values to be added at some positions, given by a stride or by an array of the same shape."""

    values: Node
    place: Stride | Node

    def known_positions(self, size: int) -> np.ndarray | None:
        """Where the values go in an array of this size, unless that is computed."""
        if isinstance(self.place, Stride):
            return self.place.positions(self.values.shape)
        return None if self.place.value is None else whole_positions(self.place.value, size)


@functools.lru_cache(1024)
def contiguous_steps(shape: Shape) -> tuple[int, ...]:
    """The steps of an array in C order. An axis of length 1 has step 0, here and everywhere."""
    steps, step = [], 1
    for length in reversed(shape):
        steps.append(step if length != 1 else 0)
        step *= length
    return tuple(reversed(steps))


def whole_positions(positions: np.ndarray, size: int) -> np.ndarray:
    """Float positions as integers, forced into range as native code forces them."""
    return np.clip(np.nan_to_num(positions), 0, size - 1).astype(np.intp)


class View(Op):
    """Reshaping, slicing, transposing and broadcasting."""

    picks = True

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 0

    def picked_positions(self, node: Node) -> np.ndarray:
        return node.attrs.positions(node.shape)

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        return marks[0].reshape(-1)[self.picked_positions(node)]

    def uniform_if(self, node: Node, axis: int) -> Sequence[Node] | None:
        return None if node.attrs.steps[axis] else ()

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        x, (offset, steps) = np.asarray(values[0]), node.attrs
        if not node.shape:
            return x.flat[offset]
        flat = np.ascontiguousarray(x).reshape(-1)
        return np.ndarray(node.shape, flat.dtype, flat, 8 * offset, [8 * step for step in steps])

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        return [reshape(g, node.args[0].shape) if is_reshape(node) else Part(g, node.attrs)]

    def ignores_some(self, node: Node) -> bool:
        distinct = math.prod(n for n, step in zip(node.shape, node.attrs.steps) if step)
        return distinct < node.args[0].size

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return view(args[0], node.shape, node.attrs)


class Gather(Op):
    """The elements at an array of positions."""

    picks = True

    def picked_positions(self, node: Node) -> np.ndarray | None:
        table, positions = node.args
        return None if positions.value is None else whole_positions(positions.value, table.size)

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        if (positions := self.picked_positions(node)) is None:
            return np.maximum(marks[0].max(), marks[1])
        return marks[0].reshape(-1)[positions]

    def read_in_step(self, node: Node) -> Sequence[bool]:
        return False, True

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.ravel(values[0])[whole_positions(values[1], node.args[0].size)]

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        return [Part(g, node.args[1]), None]

    def ignores_some(self, node: Node) -> bool:
        return True

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return gather(*args)


class Scatter(Op):
    """Zeros, plus each of some parts: the transpose of views and gathers. It also concatenates.

    The arguments are the parts' values, then the position arrays of those that have no stride.
    """

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return sum(part.values.size for part in parts_of(node))

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        found = np.full(node.size, -np.inf)
        for part, own in zip(parts_of(node), marks):
            if (positions := part.known_positions(node.size)) is None:
                return super().highest_marks(node, marks)
            np.maximum.at(found, positions, own)
        return found.reshape(node.shape)

    def accumulated(self, node: Node) -> Sequence[tuple[Node, ...]]:
        return [(x, place) if isinstance(place, Node) else (x,) for x, place in parts_of(node)]

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        out = np.zeros(node.size)
        arrays = iter(values[len(node.attrs) :])
        for value, stride in zip(values, node.attrs):
            if stride is None:
                np.add.at(out, whole_positions(next(arrays), node.size), value)
            elif stride.steps:
                np.add.at(out, stride.positions(np.shape(value)), value)
            else:
                out[stride.offset] += value
        return out.reshape(node.shape)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        return [
            view(g, values.shape, place) if isinstance(place, Stride) else gather(g, place)
            for values, place in parts_of(node)
        ]


VIEW, GATHER, SCATTER = View("view"), Gather("gather"), Scatter("scatter")


def parts_of(node: Node) -> Iterator[Part]:
    """The parts of a scatter."""
    arrays = iter(node.args[len(node.attrs) :])
    for values, stride in zip(node.args, node.attrs):
        yield Part(values, next(arrays) if stride is None else stride)


def is_contiguous(node: Node) -> bool:
    """Whether `node` is a view of one unbroken stretch of its source."""
    return node.op is VIEW and node.attrs.steps == contiguous_steps(node.shape)


def is_reshape(node: Node) -> bool:
    return is_contiguous(node) and node.size == node.args[0].size


def view(x: Node, shape: Shape, stride: Stride) -> Node:
    offset, steps = stride
    if 1 in shape:
        steps = tuple([step if length != 1 else 0 for length, step in zip(shape, steps)])
    if shape == x.shape and not offset and steps == contiguous_steps(shape):
        return x
    if is_contiguous(x):
        return view(x.args[0], shape, Stride(offset + x.attrs.offset, steps))
    if x.op is VIEW and 0 not in shape:
        # Along axes that repeat, one element tells all.
        core = tuple(length if step else 1 for length, step in zip(shape, steps))
        inner = _through(x, Stride(offset, steps).positions(core))
        if (composed := _as_stride(inner)) is not None:
            return view(x.args[0], shape, composed)
    return apply(VIEW, (x,), Stride(offset, steps), shape)


def _through(x: Node, positions: np.ndarray) -> np.ndarray:
    """Positions in a view, as positions in its source."""
    found = np.full(positions.shape, x.attrs.offset)
    for length, step in zip(reversed(x.shape), reversed(x.attrs.steps)):
        positions, index = np.divmod(positions, length)
        found += index * step
    return found


def positions_in_source(node: Node, positions: np.ndarray) -> np.ndarray:
    """Where some elements of a view, or of a gather at known positions, come from."""
    if node.op is VIEW:
        return _through(node, positions)
    table, known = node.args
    return whole_positions(known.value.flat[positions.ravel()], table.size).reshape(positions.shape)


def _as_stride(positions: np.ndarray) -> Stride | None:
    first = int(positions.flat[0])
    steps = tuple(
        int(positions.flat[step]) - first if step else 0
        for step in contiguous_steps(positions.shape)
    )
    stride = Stride(first, steps)
    # The last element is enough to turn most long arrays away.
    if positions.flat[-1] != first + sum((n - 1) * s for n, s in zip(positions.shape, steps)):
        return None
    return stride if np.array_equal(stride.positions(positions.shape), positions) else None


def reshape(x: Node, shape: Shape) -> Node:
    return x if shape == x.shape else view(x, shape, Stride(0, contiguous_steps(shape)))


def broadcast_to(x: Node, shape: Shape) -> Node:
    if x.shape == shape:
        return x
    return view(x, shape, Stride(0, (0,) * (len(shape) - x.ndim) + contiguous_steps(x.shape)))


def transpose(x: Node, axes: Sequence[int] | None = None) -> Node:
    order = range(x.ndim)[::-1] if axes is None else axes
    if x.value is not None:
        return constant(x.value.transpose(order))
    steps = contiguous_steps(x.shape)
    return view(x, tuple(x.shape[a] for a in order), Stride(0, tuple(steps[a] for a in order)))


def is_basic(key: object) -> bool:
    """Whether NumPy answers this part of an index with a view."""
    if type(key) is int or isinstance(key, np.integer | slice):
        return True
    return key is None or key is Ellipsis


def slice_of(x: Node, key: Any) -> Node:
    """``x[key]`` for integers, slices, None and Ellipsis, at a cost that ignores its size."""
    if x.value is not None:
        return constant(x.value[key])
    if type(key) is int and x.shape and -x.shape[0] <= key < x.shape[0]:
        rest = x.shape[1:]
        return view(x, rest, Stride(key % x.shape[0] * math.prod(rest), contiguous_steps(rest)))
    # NumPy does the arithmetic on an array of bytes whose memory is never touched.
    model = np.lib.stride_tricks.as_strided(
        np.empty(1, np.int8), x.shape, contiguous_steps(x.shape)
    )
    key = key if isinstance(key, tuple) else (key,)
    part = model[key if any(k is Ellipsis for k in key) else (*key, ...)]
    return view(x, part.shape, Stride(part.ctypes.data - model.ctypes.data, part.strides))


def gather(x: Node, positions: Node) -> Node:
    """The elements of `x` at `positions`, which may be computed."""
    if positions.value is None:
        return apply(GATHER, (x, positions), None, positions.shape)
    return select(x, whole_positions(positions.value, x.size))


def select(x: Node, positions: np.ndarray) -> Node:
    """The elements of `x` at known positions: a view if they are evenly spaced."""
    if not positions.size:
        return full(positions.shape, 0)
    if (stride := _as_stride(positions)) is not None:
        return view(x, positions.shape, stride)
    if x.op is VIEW:
        return select(x.args[0], _through(x, positions))
    return apply(GATHER, (x, constant(positions)), None, positions.shape)


def positions_in(x: Node) -> np.ndarray:
    """An array like `x` that holds each element's own position."""
    return np.arange(x.size).reshape(x.shape)


def assigned_positions(node: Node, shape: Shape) -> np.ndarray:
    """The positions of the elements of `node`, broadcast as in an assignment."""
    spread = np.empty(shape, np.intp)
    spread[...] = positions_in(node)
    return spread


def scatter(shape: Shape, parts: Sequence[Part]) -> Node:
    parts = [part for part in parts if part.values.size]
    if not parts:
        return full(shape, 0)
    strides = tuple([place if isinstance(place, Stride) else None for _, place in parts])
    if len(parts) == 1 and parts[0].values.size == math.prod(shape):
        only = parts[0].values
        if strides[0] == (0, contiguous_steps(only.shape)):
            return reshape(only, shape)
    arrays = [place for _, place in parts if isinstance(place, Node)]
    return apply(SCATTER, (*[part.values for part in parts], *arrays), strides, shape)


def place_at(values: Node, positions: np.ndarray) -> Part:
    """The part that puts `values` at known positions."""
    stride = _as_stride(positions) if positions.size else None
    return Part(values, constant(positions) if stride is None else stride)


def concatenate(pieces: Sequence[Node], axis: int = 0) -> Node:
    """Join arrays whose shapes agree off `axis`, which is not negative."""
    first = pieces[0].shape
    shape = (*first[:axis], sum(piece.shape[axis] for piece in pieces), *first[axis + 1 :])
    steps, parts, start = contiguous_steps(shape), [], 0
    for piece in pieces:
        parts.append(Part(piece, Stride(start * steps[axis], steps)))
        start += piece.shape[axis]
    return scatter(shape, parts)


def stack(pieces: Sequence[Node], axis: int = 0) -> Node:
    """Join arrays of one shape along a new axis, which is not negative."""
    first = pieces[0].shape
    shape = (*first[:axis], len(pieces), *first[axis:])
    steps = contiguous_steps(shape)
    others = steps[:axis] + steps[axis + 1 :]
    return scatter(shape, [Part(x, Stride(i * steps[axis], others)) for i, x in enumerate(pieces)])


def flatten_all(pieces: Sequence[Node]) -> Node:
    """One vector of the elements of all of `pieces`."""
    parts, start = [], 0
    for piece in pieces:
        parts.append(Part(piece, Stride(start, contiguous_steps(piece.shape))))
        start += piece.size
    return scatter((start,), parts)


def unflatten(vector: Node, shapes: Sequence[Shape]) -> list[Node]:
    """The inverse of `flatten_all`."""
    pieces, start = [], 0
    for shape in shapes:
        pieces.append(view(vector, shape, Stride(start, contiguous_steps(shape))))
        start += math.prod(shape)
    return pieces
