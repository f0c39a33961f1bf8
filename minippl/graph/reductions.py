"""Sums and maxima along axes, and what is built from them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import broadcast_to, reshape, slice_of
from minippl.graph.node import Node, Op, Shape, Share, apply, full


class Reduction(Op):
    """Its attribute is the sorted tuple of the axes that disappear."""

    #: The result for no elements.
    identity = 0.0

    def __call__(self, x: Node, axes: Iterable[int] | None = None) -> Node:
        gone = tuple(range(x.ndim)) if axes is None else tuple(sorted(axes))
        shape = tuple([n for axis, n in enumerate(x.shape) if axis not in gone])
        if not x.size:
            return full(shape, self.identity)
        if x.size == math.prod(shape):
            return reshape(x, shape)
        return apply(self, (x,), gone, shape)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return node.args[0].size

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        return marks[0].max(node.attrs)

    def accumulated(self, node: Node) -> Sequence[tuple[Node, ...]]:
        return [node.args]


def kept_shape(shape: Shape, axes: Sequence[int]) -> Shape:
    """`shape` with length 1 along `axes`."""
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape))


def restore_axes(x: Node, shape: Shape, axes: Sequence[int]) -> Node:
    """A reduction of an array of this shape, made ready to broadcast against that array."""
    return reshape(x, kept_shape(shape, axes)) if x.shape else x


class Sum(Reduction):
    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.sum(values[0], axis=node.attrs)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        return [restore_axes(g, node.args[0].shape, node.attrs)]


class Max(Reduction):
    identity = -math.inf

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.max(values[0], axis=node.attrs)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        (x,), axes = node.args, node.attrs
        winners = ew.equal(x, restore_axes(node, x.shape, axes))
        return [ew.where(winners, restore_axes(g / total(winners, axes), x.shape, axes), 0)]

    def ignores_some(self, node: Node) -> bool:
        return True


class SumLog1p(Reduction):
    """The sum of ``log1p(x)`` over all of an `x` between 0 and 1: one log, of a product.

    Only the last rewrite makes it, so it needs no derivative.
    """

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.sum(np.log1p(values[0]))


total, largest, total_log1p = Sum("sum"), Max("max"), SumLog1p("sum_log1p")


def sum_to(term: Node, domain: Shape, shape: Shape) -> Node:
    """Undo broadcasting from `shape` to `domain`, for a term that itself broadcasts to `domain`.

    The result broadcasts to `shape`.
    """
    if shape == domain:
        return term
    own = (1,) * (len(domain) - term.ndim) + term.shape
    goal = (1,) * (len(domain) - len(shape)) + shape
    axes = [axis for axis, n in enumerate(goal) if n == 1]
    repeats = math.prod(domain[axis] for axis in axes if own[axis] == 1)
    lead = len(domain) - term.ndim
    summed = total(term, [axis - lead for axis in axes if axis >= lead]) * repeats
    return reshape(summed, kept_shape(own, axes)[len(domain) - len(shape) :])


def all_true(x: Node, axes: Iterable[int] | None = None) -> Node:
    return ew.truth(x) if not x.shape else ew.equal(total(ew.logical_not(x), axes), 0)


def logsumexp(x: Node, axes: Sequence[int]) -> Node:
    if len(axes) == 1 and x.shape[axes[0]] == 2:
        before = (slice(None),) * axes[0]
        return ew.logaddexp(slice_of(x, (*before, 0)), slice_of(x, (*before, 1)))
    peak = ew.stop_gradient(largest(x, axes))
    shift = ew.where(ew.isfinite(peak), peak, 0)
    terms = ew.exp(x - restore_axes(shift, x.shape, axes))
    return ew.may_vanish(ew.log(total(broadcast_to(terms, x.shape), axes))) + shift
