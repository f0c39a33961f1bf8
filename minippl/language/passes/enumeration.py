"""Summing out discrete latents exactly, one after another, and drawing them afterwards.

An array of them is summed element by element. That is right if no element of any term depends on
two of its elements.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import loops, take
from minippl.graph.dependence import highest_marks
from minippl.graph.indexing import place_at, positions_in, scatter, select, stack
from minippl.graph.node import (
    ZERO,
    Node,
    constant,
    dependents,
    full,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import logsumexp, total
from minippl.graph.traced import Traced, as_node
from minippl.language.passes.black_boxes import is_or_holds_call
from minippl.language.trace import Latent, Summed, Trace

_MOST_JOINT_STATES = 100_000
# With more states than these, a sum is a loop, so that its code stays short.
_MOST_UNROLLED_STATES = 64
_MOST_UNROLLED_SCALAR_STATES = 4


def sum_out(trace: Trace, candidates: Sequence[Latent], nested: bool = True) -> Trace:
    """The model with those of `candidates` summed out that allow it, arrays first.

    Each becomes a `Summed` site at the end of the trace, and takes over from the other sites the
    terms and the conditions that depend on it. If that leaves some, and `nested` is set, the inner
    ones go first: the sites of a species before the species itself.
    """
    listed = {site: site.distribution.enumerate_support() for site in candidates}
    states = {site: own for site, own in listed.items() if own is not None}
    counts = {site.value: len(own) for site, own in states.items()}
    # The states that are summed over are those of all elements together.
    checked = {x.name: replace(x, conditions=(*x.conditions, *x.in_support())) for x in states}
    trace = trace.with_sites({**trace.sites, **checked}.values())

    def in_order(order: Sequence[Latent], sparing: bool) -> Trace:
        reduced = trace
        for site in order:
            reduced = _without(reduced, site, states[site], counts, sparing) or reduced
        return reduced

    plain = in_order(sorted(states, key=lambda site: site.value.size == 1), False)
    if not nested or len(plain.of(Summed)) == len(states):
        return plain
    inner_first = in_order(sorted(reversed(states), key=lambda site: -site.value.size), True)
    return max(plain, inner_first, key=lambda reduced: len(reduced.of(Summed)))


def _without(
    trace: Trace, latent: Latent, states: np.ndarray, counts: Mapping[Node, int], sparing: bool
) -> Trace | None:
    """The model with one latent summed out, or None if that cannot be done.

    With `sparing`, the elements of a term that do not depend on the latent stay where they are, so
    that they are not tied together for the sums that follow.
    """
    nodes = [x for site in trace.scored for x in (site.log_density, *site.conditions)]
    touched = dependents(topological(nodes), [latent.value])
    # Its own site goes as a whole, even if its density is the same in every state.
    (own,) = [site for site in trace.latents if site.name == latent.name]
    absorbed = [site for site in trace.scored if site.log_density in touched or site is own]
    terms = [unsummed(site.log_density) for site in absorbed]
    conditions = [x for site in trace.scored for x in site.conditions if x in touched]
    of_parameters = tuple(x for x in own.conditions if x not in touched)
    conditions += () if sparing else of_parameters

    needed = topological([*terms, *conditions])
    joint_states = math.prod(counts.get(node, 1) for node in needed)
    # A black box would be called once for each state.
    reaches_a_box = any(is_or_holds_call(x) for x in needed if x in touched)
    if joint_states > _MOST_JOINT_STATES or reaches_a_box:
        return None
    owners = owners_in(latent.value, [*terms, *conditions])
    if owners is None:
        return None

    def by_owner(nodes: Sequence[Node], part: Callable[[Node], Node]) -> Node:
        shares = [
            added_by_owner(part(x), owners[x], latent.value, sparing and x in touched)
            for x in nodes
        ]
        return sum(shares, ZERO if nodes else full(latent.shape, 0))

    def spared(node: Node) -> list[Node]:
        found = unowned(node, owners[node], latent.value, states[0]) if sparing else None
        return [found] if found else []

    broken = by_owner(conditions, ew.logical_not)
    per_element = ew.where(ew.equal(broken, 0), by_owner(terms, lambda x: x), -math.inf)
    log_weights = in_each_state(per_element, latent.value, states, joint_states)

    sites = dict(trace.sites)
    constrained = [site for site in trace.scored if not touched.isdisjoint(site.conditions)]
    for site in dict.fromkeys(absorbed + constrained):
        term = site.log_density
        left = [y for x in site.conditions for y in (spared(x) if x in touched else [x])]
        sites[site.name] = replace(
            site,
            log_density=sum(spared(unsummed(term)), ZERO) if term in touched else term,
            conditions=tuple(left),
        )
    del sites[latent.name]
    summed = Summed(
        latent.name,
        latent.value,
        latent.place,
        log_density=logsumexp(log_weights, [0]),
        conditions=of_parameters if sparing else (),
        in_prior=all(site.in_prior for site in absorbed + constrained),
        states=states,
        log_weights=log_weights,
    )
    return trace.with_sites([*sites.values(), summed])


def owners_in(latent: Node, nodes: Sequence[Node]) -> dict[Node, np.ndarray] | None:
    """For each element of `nodes`, the flat position of the one element of `latent` behind it.

    That is -1 where there is none. The result is None if any element depends on two.
    """
    order = topological(nodes)
    touched = dependents(order, [latent])
    owners = {x: np.full(x.shape, 0 if x in touched else -1, np.intp) for x in nodes}
    if latent.size == 1:
        return owners
    own, order = positions_in(latent).astype(float), [x for x in order if x in touched]
    last, minus_first = highest_marks({latent: own}, order), highest_marks({latent: -own}, order)
    for node in touched.intersection(nodes):
        if np.any(-minus_first[node] < last[node]):
            return None
        owners[node] = np.asarray(np.maximum(last[node], -1), np.intp)
    return owners


def unsummed(term: Node) -> Node:
    """The elements that a term adds up, if it is a sum, and otherwise the term."""
    return term.args[0] if term.op is total else term


def unowned(x: Node, owners: np.ndarray, latent: Node, state: float) -> Node | None:
    """The elements of `x` that depend on no element of `latent`, if there are any."""
    if (owners >= 0).all():
        return None
    (fixed,) = substitute([x], {latent: full(latent.shape, state)})
    return select(fixed, np.flatnonzero(owners < 0))


def added_by_owner(x: Node, owners: np.ndarray, latent: Node, sparing: bool = False) -> Node:
    """For each element of `latent`, the sum of the elements of `x` that it owns."""
    if sparing and (owners < 0).any():
        x, owners = select(x, np.flatnonzero(owners >= 0)), owners[owners >= 0]
    # An element that depends on none is the same in every state, so any owner will do.
    return scatter(latent.shape, [place_at(x, np.maximum(owners, 0))])


def in_each_state(node: Node, latent: Node, states: np.ndarray, joint_states: int) -> Node:
    """`node` with all elements of `latent` set to each state in turn, along a new axis 0."""

    def in_state(state: Node) -> Node:
        throughout = select(state, np.zeros(latent.shape, np.intp))
        return substitute([node], {latent: throughout})[0]

    most = _MOST_UNROLLED_SCALAR_STATES if latent.size == 1 else _MOST_UNROLLED_STATES
    if len(states) <= most and joint_states <= _MOST_UNROLLED_STATES**2:
        return stack([in_state(constant(state)) for state in states])
    return loops.scan(lambda _, row: ([], [in_state(row[0])]), [], [constant(states)])[1][0]


def conditional_draw(site: Summed) -> tuple[Node, Node]:
    """An input for uniform numbers, and the draw of a summed latent that they give."""
    uniform = placeholder(site.shape)
    weights = np.exp(Traced(site.log_weights - logsumexp(site.log_weights, [0])))
    running = np.cumsum(weights, axis=0)
    passed = np.sum(running[:-1] < Traced(uniform) * running[-1], axis=0)
    return uniform, as_node(take(site.states, passed))
