"""Arrays that are joined from pieces: a list that grows, and an array that a loop fills."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    Stride,
    concatenate,
    contiguous_steps,
    flatten_all,
    is_contiguous,
    reshape,
    select,
    view,
)
from minippl.graph.node import Node, Shape, topological

_FEWEST_PIECES = 8
#: The most pieces that one step of a loop may add to its list.
_MOST_NEW_PIECES = 4
_SMALLEST_FILLED = 32
#: How many steps of a loop a read is followed back.
_DEEPEST_READ = 32


def _joined_shapes(node: Node, axis: int) -> list[Shape] | None:
    """The shapes of the pieces, if the scatter `node` does no more than join them along an axis."""
    steps, start, shapes = contiguous_steps(node.shape), 0, []
    across = node.size // node.shape[axis]
    layouts: dict[tuple[Shape, Shape], Shape] = {}
    for piece, stride in zip(node.args, node.attrs):
        if stride is None or stride.offset != start * steps[axis]:
            return None
        if (shape := layouts.get((piece.shape, stride.steps))) is None:
            shape = (*node.shape[:axis], piece.size // across, *node.shape[axis + 1 :])
            if _long_axes(shape, steps) != _long_axes(piece.shape, stride.steps):
                return None
            layouts[piece.shape, stride.steps] = shape
        shapes.append(shape)
        start += shape[axis]
    return shapes if start == node.shape[axis] else None


def _long_axes(shape: Shape, steps: Shape) -> list[tuple[int, int]]:
    return [(length, step) for length, step in zip(shape, steps) if length != 1]


def taken_out(node: Node) -> Node | None:
    """For a view, the piece that it reads, as in ``np.stack([a, b])[0]``."""
    (x,) = node.args
    if x.op is not SCATTER or len(x.args) > _FEWEST_PIECES or not is_contiguous(node):
        return None
    if not x.shape or _joined_shapes(x, 0) is None:
        return None
    for piece, stride in zip(x.args, x.attrs):
        if stride.offset == node.attrs.offset and piece.size == node.size:
            return reshape(piece, node.shape)
    return None


class GrowingLists:
    """A rule for scatters, which remembers those that it has seen.

    A loop that reads its own past joins the same pieces in every step, and one more. Joined to the
    last step's array instead, they are copied as a whole, and so are their derivatives.
    """

    def __init__(self) -> None:
        self._joined: dict[tuple[int, tuple[Node, ...], tuple[Shape, ...]], Node] = {}

    def __call__(self, node: Node) -> Node:
        if len(node.args) < _FEWEST_PIECES:
            return node
        for axis in range(node.ndim):
            if shapes := _joined_shapes(node, axis):
                found = self._extended(axis, node.args, tuple(shapes)) or node
                self._joined[axis, node.args, tuple(shapes)] = found
                return found
        return node

    def _extended(
        self, axis: int, pieces: tuple[Node, ...], shapes: tuple[Shape, ...]
    ) -> Node | None:
        for count in range(1, _MOST_NEW_PIECES + 1):
            if past := self._joined.get((axis, pieces[:-count], shapes[:-count])):
                return concatenate([past, *map(reshape, pieces[-count:], shapes[-count:])], axis)
            if past := self._joined.get((axis, pieces[count:], shapes[count:])):
                return concatenate([*map(reshape, pieces[:count], shapes[:count]), past], axis)
        return None


class FilledArrays:
    """Rules for an array that a loop fills row by row, and for the views that read it.

    ``x[t] = row`` joins what comes before, the row and what comes after. A later view then takes
    only the pieces that it needs, so that no step has to make the whole array.
    """

    def __init__(self) -> None:
        self._joins: set[Node] = set()

    def rows_assigned(self, node: Node) -> Node | None:
        """For a gather from the old array and the new values, as which that is traced."""
        both = node.args[0]
        if node.size < _SMALLEST_FILLED or both.op is not SCATTER or len(both.args) != 2:
            return None
        old, new = both.args
        layout = (0, contiguous_steps(node.shape)), (node.size, contiguous_steps(new.shape))
        if both.attrs != layout or old.shape != node.shape or both.size != old.size + new.size:
            return None
        if (positions := GATHER.picked_positions(node)) is None:
            return None
        changed = np.flatnonzero(positions.ravel() != np.arange(node.size))
        sources = positions.ravel()[changed] - old.size
        if not changed.size or changed[-1] - changed[0] >= changed.size or sources.min() < 0:
            return None
        return self._with_pieces(old, int(changed[0]), [select(new, sources)])

    def elements_assigned(self, node: Node) -> Node:
        """For a `where`, as which assignments to single elements are traced."""
        mask, new, old = node.args
        if node.size < _SMALLEST_FILLED or mask.value is None or new.op is not SCATTER:
            return node
        if not mask.shape == new.shape == old.shape or None in new.attrs:
            return node
        start = stop = new.attrs[0].offset
        for piece, stride in zip(new.args, new.attrs):
            if stride != (stop, contiguous_steps(piece.shape)):
                return node
            stop += piece.size
        written = mask.value.ravel()
        if np.count_nonzero(written) != stop - start or not written[start:stop].all():
            return node
        return self._with_pieces(old, start, new.args)

    def _with_pieces(self, old: Node, start: int, pieces: Sequence[Node]) -> Node:
        stop = start + sum(piece.size for piece in pieces)
        before, after = self._stretch(old, 0, start), self._stretch(old, stop, old.size)
        return reshape(self._join([before, *pieces, after]), old.shape)

    def read(self, node: Node) -> Node | None:
        """For a view."""
        (x,), (offset, steps) = node.args, node.attrs
        if x not in self._joins:
            return None
        reaches = [step * (length - 1) for length, step in zip(node.shape, steps)]
        start = offset + sum(min(reach, 0) for reach in reaches)
        stop = offset + sum(max(reach, 0) for reach in reaches) + 1
        return view(self._stretch(x, start, stop), node.shape, Stride(offset - start, steps))

    def flattened(self, outputs: list[Node]) -> list[Node]:
        """`outputs`, without the joins that nothing reads but a longer join."""
        if not self._joins:
            return outputs
        order = topological(outputs)
        uses = Counter([*outputs, *[arg for node in order for arg in node.args]])
        inner = {x for node in order if node in self._joins for x in node.args if uses[x] == 1}
        inner &= self._joins
        new: dict[Node, Node] = {}
        for node in [x for x in order if x not in inner]:
            pending, args = list(node.args[::-1]), []
            while pending:
                if (arg := pending.pop()) in inner:
                    pending += arg.args[::-1]
                else:
                    args.append(new[arg])
            if tuple(args) == node.args:
                new[node] = node
            else:
                new[node] = (
                    flatten_all(args) if node in self._joins else node.op.rebuild(node, args)
                )
        return [new[node] for node in outputs]

    def _join(self, pieces: list[Node]) -> Node:
        joined = flatten_all([reshape(piece, (piece.size,)) for piece in pieces])
        if joined.op is SCATTER and len(joined.args) == sum(bool(x.size) for x in pieces) > 1:
            self._joins.add(joined)
        return joined

    def _stretch(self, x: Node, start: int, stop: int, depth: int = 0) -> Node:
        """The elements of `x` between two positions, as a vector."""
        if is_contiguous(x):
            x, start, stop = x.args[0], start + x.attrs.offset, stop + x.attrs.offset
        if x not in self._joins or stop - start in (0, x.size) or depth == _DEEPEST_READ:
            return view(x, (stop - start,), Stride(start, (1,)))
        return self._join(
            [
                self._stretch(piece, max(start - at, 0), min(stop - at, piece.size), depth + 1)
                for piece, (at, _) in zip(x.args, x.attrs)
                if at < stop and start < at + piece.size
            ]
        )
