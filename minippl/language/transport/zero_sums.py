"""Arrays that sum to zero, restated in coordinates that a sparse map can follow.

In the model's own, each element depends on the sum of all, and the last on nothing else. A short
array then has a dense precision, so it is restated in its partial sums, whose precision is a band.
In a long one the map leaves that sum out, and with it the last element's data. That is cheaper than
a band, and does no harm once a typical element has been put last.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from minippl.distributions.arrays import Value, pad_last
from minippl.distributions.constraints import ZeroSum
from minippl.graph import elementwise as ew
from minippl.graph.indexing import GATHER
from minippl.graph.node import Node, constant, substitute, topological
from minippl.graph.traced import Traced, as_node
from minippl.language.transport.block import DensityTerms, Restated
from minippl.language.transport.factors import has_fixed_positions, source_positions
from minippl.language.transport.forms import DENSE_ROW

#: With fewer coordinates, a dense precision costs no more than a band.
_FEWEST_IN_A_BAND = 16
#: The last element is moved if it has this many times the mean number of observations.
_MUCH_MORE_DATA = 4


class _Change(NamedTuple):
    """Other coordinates for one array."""

    #: The array, in terms of them.
    value: Value
    #: They, in terms of the array.
    coordinates: Value
    log_jacobian: float


def in_sparse_coordinates(so_far: Restated, supports: Mapping[Node, ZeroSum]) -> Restated:
    """`so_far`, with those of these inputs restated that gain by it."""
    replacements, coordinates, log_jacobian = {}, {}, 0.0
    for _, own, value, _ in so_far.density.variables:
        if own in supports and (change := _change(so_far.density, own, value, supports[own])):
            replacements[value] = as_node(change.value)
            replacements[own] = as_node(supports[own].unconstrain(change.value))
            coordinates[own] = as_node(change.coordinates)
            log_jacobian += change.log_jacobian
    if not coordinates:
        return so_far

    inputs = so_far.density.inputs
    density = so_far.density.mapped(lambda nodes: substitute(nodes, replacements))
    density = density._replace(factors=(*density.factors, constant(log_jacobian)))
    *to_model, earlier = substitute([*so_far.to_model, so_far.log_jacobian], replacements)
    from_model = substitute(
        [coordinates.get(x, x) for x in inputs], dict(zip(inputs, so_far.from_model))
    )
    changed = so_far.changed.union(coordinates)
    return Restated(density, to_model, from_model, earlier + log_jacobian, changed)


def _change(density: DensityTerms, own: Node, value: Node, support: ZeroSum) -> _Change | None:
    lengths = own.shape[-support.event_dim :]
    if max(lengths) < DENSE_ROW:
        is_worth_it = math.prod(lengths) >= _FEWEST_IN_A_BAND
        return _partial_sums(own, value, range(-len(lengths), 0)) if is_worth_it else None
    counts = _times_observed(density, value)
    if len(lengths) > 1 or counts[-1] <= _MUCH_MORE_DATA * counts.mean():
        return None
    return _with_another_last(own, value, np.argsort(counts, kind="stable")[len(counts) // 2])


def _partial_sums(own: Node, value: Node, axes: range) -> _Change:
    """The last along each axis is 0, and is left out."""
    elements: Value = Traced(own)
    sums: Value = Traced(value)
    for axis in axes:
        rows = np.swapaxes(elements, axis, -1)
        elements = np.swapaxes(pad_last(rows, after=0.0) - pad_last(rows, before=0.0), axis, -1)
        sums = np.swapaxes(np.cumsum(np.swapaxes(sums, axis, -1)[..., :-1], axis=-1), axis, -1)
    # Differencing stretches volumes by the root of the length, and the model's map keeps them.
    log_jacobian = sum(own.size / own.shape[k] * math.log(value.shape[k]) / 2 for k in axes)
    return _Change(elements, sums, log_jacobian)


def _with_another_last(own: Node, value: Node, chosen: int) -> _Change:
    """The model's own map, with the `chosen` element and the last changing places."""
    order = np.arange(value.shape[-1])
    order[[chosen, -1]] = order[[-1, chosen]]
    elements = ZeroSum().constrain(Traced(own), value.shape)[0]
    swapped: Value = Traced(value)[..., order]
    return _Change(elements[..., order], ZeroSum().unconstrain(swapped), 0.0)


def _times_observed(density: DensityTerms, value: Node) -> np.ndarray:
    """How often the observations pick each place on the last axis, as in ``(mu + a)[group]``."""
    length, tables = value.shape[-1], {value}
    counts = np.zeros(length, int)
    for node in topological([*density.observations, *density.factors]):
        if tables.isdisjoint(node.args):
            continue
        if isinstance(node.op, ew.Elementwise) and node.shape == value.shape:
            tables.add(node)
        elif node.op is GATHER and has_fixed_positions(node):
            counts += np.bincount(source_positions(node) % length, minlength=length)
    return counts
