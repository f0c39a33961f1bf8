"""The coefficients of a linear map: data times a *factor*, which depends on the other latents.

Keeping the two apart lets all work on the data be done once, however many rows share a factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    Stride,
    parts_of,
    place_at,
    positions_in,
    scatter,
    select,
    whole_positions,
)
from minippl.graph.node import ONE, Node, Shape

#: The index of the factor that is always 1.
UNIT = 0
#: Beyond this depth an expression counts as a factor whole, which bounds the recursion.
_DEEPEST = 12


class Coefficients(NamedTuple):
    """For each element, ``data * factors[factor]``. Data of 0 mark a structural zero."""

    data: np.ndarray
    factor: np.ndarray

    def at(self, positions: np.ndarray) -> Coefficients:
        return Coefficients(self.data[positions], self.factor[positions])


def spread_positions(node: Node, shape: Shape) -> np.ndarray:
    """For each element of an array of this shape, the one of `node` that broadcasts to it."""
    return np.broadcast_to(positions_in(node), shape).ravel()


def placed_positions(place: Stride | Node, shape: Shape, size: int) -> np.ndarray:
    """The positions, in an array of this size, that a stride or a constant stands for."""
    if isinstance(place, Stride):
        return place.positions(shape).ravel()
    return whole_positions(place.value, size).ravel()


def has_fixed_positions(node: Node) -> bool:
    """Whether a view, gather or scatter moves its elements in a way that is known beforehand."""
    if node.op is VIEW:
        return True
    places = node.args[1:] if node.op is GATHER else node.args[len(node.attrs) :]
    return all(place.value is not None for place in places)


def source_positions(node: Node) -> np.ndarray:
    """Where each element of a view or a gather comes from."""
    place = node.attrs if node.op is VIEW else node.args[1]
    return placed_positions(place, node.shape, node.args[0].size)


class Factors:
    """A growing table of expressions, with an index for each of their elements."""

    def __init__(self) -> None:
        self._pieces: list[Node] = [ONE]
        self._starts: list[int] = [UNIT, UNIT + 1]
        self._start_of: dict[Node, int] = {}
        self._known: dict[Node, Coefficients] = {}

    def vector(self, indices: np.ndarray) -> Node:
        """An expression for the factors with these indices."""
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        order = np.argsort(owners, kind="stable")
        parts = []
        for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            owner = owners[places[0]]
            values = select(self._pieces[owner], indices[places] - self._starts[owner])
            parts.append(place_at(values, places))
        return scatter(indices.shape, parts)

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The indices of the products of two arrays of factors."""
        result = a + b
        both = (a != UNIT) & (b != UNIT)
        if both.any():
            count = self._starts[-1]
            pairs, which = np.unique(a[both] * count + b[both], return_inverse=True)
            products = self.vector(pairs // count) * self.vector(pairs % count)
            result[both] = self._indices(products)[which]
        return result

    def reciprocal(self, coefficients: Coefficients) -> Coefficients:
        factor = coefficients.factor.copy()
        varying = factor != UNIT
        if varying.any():
            distinct, which = np.unique(factor[varying], return_inverse=True)
            factor[varying] = self._indices(1 / self.vector(distinct))[which]
        return Coefficients(1 / coefficients.data, factor)

    def split(self, node: Node, depth: int = 0) -> Coefficients:
        """The elements of an expression of the other latents, with as few factors as we can see."""
        if node not in self._known:
            found = None
            if node.value is not None:
                found = Coefficients(node.value.ravel(), np.full(node.size, UNIT))
            elif node.size > 1 and depth < _DEEPEST:
                found = self._taken_apart(node, depth + 1)
            self._known[node] = found or Coefficients(_nonzeros(node), self._indices(node))
        return self._known[node]

    def _taken_apart(self, node: Node, depth: int) -> Coefficients | None:
        op = node.op
        if op in (VIEW, GATHER) and has_fixed_positions(node):
            return self.split(node.args[0], depth).at(source_positions(node))
        if op is SCATTER and has_fixed_positions(node):
            return self._scattered(node, depth)
        if op is ew.add and node.ndim == 2 and node.shape[0] == node.shape[1]:
            # This keeps the zeros of a triangular matrix that is its diagonal plus the rest.
            a, b = (self.split(x, depth).at(spread_positions(x, node.shape)) for x in node.args)
            return Coefficients(1.0 * np.logical_or(a.data, b.data), self._indices(node))
        if op not in (ew.negative, ew.multiply, ew.divide, ew.where):
            return None
        if op is ew.where and node.args[0].value is None:
            return None
        parts = [self.split(x, depth).at(spread_positions(x, node.shape)) for x in node.args]
        if op is ew.negative:
            return Coefficients(-parts[0].data, parts[0].factor)
        if op is ew.where:
            condition, chosen, otherwise = parts
            return Coefficients(
                *(np.where(condition.data, *pair) for pair in zip(chosen, otherwise))
            )
        left, right = parts[0], self.reciprocal(parts[1]) if op is ew.divide else parts[1]
        return Coefficients(left.data * right.data, self.product(left.factor, right.factor))

    def _scattered(self, node: Node, depth: int) -> Coefficients | None:
        parts = list(parts_of(node))
        places = [placed_positions(place, values.shape, node.size) for values, place in parts]
        if np.bincount(np.concatenate(places)).max() > 1:
            return None
        found = Coefficients(np.zeros(node.size), np.full(node.size, UNIT))
        for (values, _), positions in zip(parts, places):
            found.data[positions], found.factor[positions] = self.split(values, depth)
        return found

    def _indices(self, node: Node) -> np.ndarray:
        if node not in self._start_of:
            self._start_of[node] = self._starts[-1]
            self._pieces.append(node)
            self._starts.append(self._starts[-1] + node.size)
        return self._start_of[node] + np.arange(node.size)


def _nonzeros(node: Node) -> np.ndarray:
    """1 for each element that can be other than 0."""
    if node.op is linalg.cholesky:
        return np.tri(node.shape[0]).ravel()
    if node.op is linalg.solve_lower and not node.attrs and node.args[1].value is not None:
        return np.logical_or.accumulate(node.args[1].value != 0).astype(float).ravel()
    return np.ones(node.size)
