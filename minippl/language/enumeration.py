"""Summing out discrete latents exactly, one after another, and drawing them afterwards.

An array of them is summed element by element. That is right if no element of any term depends on
two of its elements, which is checked by following each element through the graph.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg, loops, take
from minippl.graph.external import call
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    Stride,
    parts_of,
    place_at,
    scatter,
    select,
    stack,
    whole_positions,
)
from minippl.graph.node import (
    ZERO,
    Node,
    constant,
    dependents,
    everything,
    full,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import Reduction, logsumexp, total
from minippl.graph.traced import Traced, as_node
from minippl.language.sites import Site

_MOST_JOINT_STATES = 100_000
_MOST_UNROLLED_STATES = 64
_MOST_UNROLLED_SCALAR_STATES = 4
# For each element of an array: the least and the greatest element of the latent that it depends on.
_NONE = np.array([math.inf, -math.inf])


class Terms(NamedTuple):
    """A log density: the sum of all `values` if all `conditions` hold, and otherwise -inf."""

    values: list[Node]
    conditions: list[Node]


class Summed(NamedTuple):
    """A latent that was summed out, with the log weight of each of its states, along axis 0."""

    site: Site
    states: np.ndarray
    log_weights: Node

    def draw(self) -> tuple[Node, Node]:
        """An input for uniform numbers, and the draw that they give."""
        uniform = placeholder(self.site.shape)
        weights = np.exp(Traced(self.log_weights - logsumexp(self.log_weights, [0])))
        running = np.cumsum(weights, axis=0)
        passed = np.sum(running[:-1] < Traced(uniform) * running[-1], axis=0)
        return uniform, as_node(take(self.states, passed))


def sum_out(terms: Terms, candidates: Sequence[Site]) -> tuple[Terms, list[Summed]]:
    """Sum out those of `candidates` that allow it, arrays first."""
    summed: list[Summed] = []
    states = {site: site.distribution.enumerate_support() for site in candidates}
    counts = {site.value: len(own) for site, own in states.items() if own is not None}
    for site in sorted(candidates, key=lambda site: site.value.size == 1):
        if (own := states[site]) is None:
            continue
        order = topological([*terms.values, *terms.conditions])
        touched = dependents(order, [site.value])
        inside = Terms(*[[_unsummed(x) for x in group if x in touched] for group in terms])
        needed = topological([*inside.values, *inside.conditions])
        joint_states = math.prod(counts.get(node, 1) for node in needed)
        # A black box would be called once for each state.
        calls = any(_calls_python(x) for x in needed if x in touched)
        if joint_states > _MOST_JOINT_STATES or calls:
            continue
        log_weights = _log_weights(
            site, own, inside, [x for x in needed if x in touched], joint_states
        )
        if log_weights is not None:
            terms = Terms(*[[x for x in group if x not in touched] for group in terms])
            terms.values.append(logsumexp(log_weights, [0]))
            summed.append(Summed(site, own, log_weights))
    return terms, summed


def _calls_python(node: Node) -> bool:
    return any(x.op is call for x in (node, *everything(node.op.inner(node.attrs))))


def _unsummed(term: Node) -> Node:
    return term.args[0] if term.op is total else term


def _log_weights(
    site: Site, states: np.ndarray, terms: Terms, touched: list[Node], joint_states: int
) -> Node | None:
    latent, nodes = site.value, [*terms.values, *terms.conditions]
    if latent.size == 1:
        owners = [np.zeros(x.shape, np.intp) for x in nodes]
    else:
        spans = _spans(latent, touched)
        if any(np.any(spans[x][..., 0] < spans[x][..., 1]) for x in nodes):
            return None
        # An element that depends on none is the same in every state, so any owner will do.
        owners = [np.maximum(spans[x][..., 1], 0).astype(np.intp) for x in nodes]

    def by_owner(pairs: Sequence[tuple[Node, np.ndarray]]) -> Node:
        return sum(
            (_added_by_owner(x, own, latent) for x, own in pairs),
            full(latent.shape, 0) if not pairs else ZERO,
        )

    count = len(terms.values)
    value = by_owner(list(zip(terms.values, owners)))
    broken = by_owner(list(zip(map(ew.logical_not, terms.conditions), owners[count:])))
    per_element = ew.where(ew.equal(broken, 0), value, -math.inf)

    def in_state(state: Node) -> Node:
        return substitute([per_element], {latent: select(state, np.zeros(latent.shape, np.intp))})[
            0
        ]

    most = _MOST_UNROLLED_SCALAR_STATES if latent.size == 1 else _MOST_UNROLLED_STATES
    if len(states) <= most and joint_states <= _MOST_UNROLLED_STATES**2:
        return stack([in_state(constant(state)) for state in states])
    return loops.scan(lambda _, row: ([], [in_state(row[0])]), [], [constant(states)])[1][0]


def _added_by_owner(x: Node, owners: np.ndarray, latent: Node) -> Node:
    return scatter(latent.shape, [place_at(x, owners)])


def _spans(latent: Node, order: Sequence[Node]) -> dict[Node, np.ndarray]:
    own = np.arange(latent.size, dtype=float).reshape(latent.shape)
    spans = {latent: np.stack([own, own], axis=-1)}

    def span(x: Node) -> np.ndarray:
        return spans[x] if x in spans else np.broadcast_to(_NONE, (*x.shape, 2))

    for node in order:
        if node is latent:
            continue
        op, args = node.op, [span(arg) for arg in node.args]
        if isinstance(op, ew.Elementwise):
            found = _merged(np.stack(np.broadcast_arrays(*args)), (0,))
        elif op is VIEW:
            found = args[0].reshape(-1, 2)[node.attrs.positions(node.shape)]
        elif op is GATHER and node.args[1].value is not None:
            found = args[0].reshape(-1, 2)[whole_positions(node.args[1].value, node.args[0].size)]
        elif op is GATHER:
            found = _merged(np.stack(np.broadcast_arrays(_of_all(args[:1]), args[1])), (0,))
        elif isinstance(op, Reduction):
            found = _merged(args[0], node.attrs)
        elif op is linalg.matmul:
            rows, columns = _merged(args[0], (1,))[:, None], _merged(args[1], (0,))
            found = _merged(np.stack(np.broadcast_arrays(rows, columns)), (0,))
        elif op is SCATTER and all(
            isinstance(p, Stride) or p.value is not None for _, p in parts_of(node)
        ):
            found = np.tile(_NONE, (node.size, 1))
            for part, place in parts_of(node):
                at = (
                    place.positions(part.shape)
                    if isinstance(place, Stride)
                    else whole_positions(place.value, node.size)
                )
                np.minimum.at(found[:, 0], at, span(part)[..., 0])
                np.maximum.at(found[:, 1], at, span(part)[..., 1])
            found = found.reshape(*node.shape, 2)
        else:
            found = _of_all(args)
        spans[node] = np.broadcast_to(found, (*node.shape, 2))
    return spans


def _merged(spans: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.stack([spans[..., 0].min(axes), spans[..., 1].max(axes)], axis=-1)


def _of_all(spans: Sequence[np.ndarray]) -> np.ndarray:
    return _merged(np.concatenate([x.reshape(-1, 2) for x in spans]), (0,))
