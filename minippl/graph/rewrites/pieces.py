"""Arrays that are joined from pieces: taking a piece out again, and joining a list that grows."""

from __future__ import annotations

from minippl.graph.indexing import (
    SCATTER,
    concatenate,
    contiguous_steps,
    is_contiguous,
    reshape,
)
from minippl.graph.node import Node, Shape

_FEWEST_PIECES = 8
#: The most pieces that one step of a loop may add to its list.
_MOST_NEW_PIECES = 4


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
