"""The log likelihood of each observation, as an expression of the latents.

Where discrete latents are summed out, an observation's term is its log density given the other
latents and the other observations, which is what leaving it out needs (Bürkner, Gabry and Vehtari
2021). With a label for each row, that is the density of a mixture.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from minippl.errors import warn
from minippl.graph import elementwise as ew
from minippl.graph.indexing import flatten_all, positions_in, reshape, select
from minippl.graph.node import ONE, ZERO, Node, dependents, full, topological
from minippl.graph.reductions import all_true, logsumexp, total
from minippl.language.passes.enumeration import (
    added_by_owner,
    in_each_state,
    owners_in,
    unowned,
    unsummed,
)
from minippl.language.passes.imputation import unused_gaps, without_gaps
from minippl.language.processes import point_terms
from minippl.language.trace import Latent, Scored, Summed, Trace

#: In a larger web of discrete latents, such as a long chain, the work would grow as the square of
#: its size. An observation's own latents are then summed, and the others keep their draws.
_MOST_SUMMED_TOGETHER = 24


def pointwise_terms(trace: Trace, summed: Sequence[Summed]) -> dict[str, Node]:
    """The terms of each site of the likelihood. `summed` comes in the order of the sums."""
    terms = {site.name: _where_valid(site.log_density, site) for site in trace.likelihood}
    # Beside a summed latent, a process has one term for the whole, which the sum below needs.
    for site in trace.likelihood:
        if not _parents(site.expressions(), summed) and (own := point_terms(site)) is not None:
            valid = functools.reduce(ew.logical_and, map(all_true, site.conditions), ONE)
            terms[site.name] = ew.where(valid, own, -math.inf)
    if not summed:
        return terms
    informative = without_gaps(trace, unused_gaps(trace)).scored
    parents = {site: _parents(site.expressions(), summed) for site in informative}
    for site in trace.likelihood:
        if not parents[site]:
            continue
        web = _connected(parents[site], list(parents.values()))
        chosen = web if len(web) <= _MOST_SUMMED_TOGETHER else parents[site]
        others = [x for x, own in parents.items() if x is not site and not own.isdisjoint(chosen)]
        context = [node for other in others for node in _log_weights(other)]
        in_order = [latent for latent in summed if latent in chosen]
        found = _left_out(terms[site.name], context, in_order)
        if found is None:  # a sum over many elements of a latent comes apart into its terms
            found = _left_out(_where_valid(unsummed(site.log_density), site), context, in_order)
        if found is None:
            warn(
                f"The log likelihood of {site.name!r} is given the draws of "
                f"{[latent.name for latent in in_order]}, which could not be summed out of it."
            )
        terms[site.name] = found or terms[site.name]
    return terms


def _where_valid(term: Node, site: Scored) -> Node:
    """-inf for each observation that is outside its support or has an invalid parameter."""
    fitting = [for_each_element(condition, term) for condition in site.conditions]
    return ew.where(functools.reduce(ew.logical_and, fitting, ONE), term, -math.inf)


def for_each_element(condition: Node, term: Node) -> Node:
    """A site's condition, in a shape that broadcasts to that of its terms."""
    if condition.ndim > term.ndim:  # a mixture's parameters have an axis of components
        broken = total(ew.logical_not(condition), range(term.ndim, condition.ndim))
        condition = ew.equal(broken, 0)
    fits = all(n in (1, m) for n, m in zip(condition.shape[::-1], term.shape[::-1]))
    return condition if fits else all_true(condition)


def _log_weights(site: Scored) -> list[Node]:
    conditions = [*site.conditions, *(site.in_support() if isinstance(site, Latent) else ())]
    return [unsummed(site.log_density), *[ew.where(x, 0.0, -math.inf) for x in conditions]]


def _parents(nodes: Sequence[Node], summed: Sequence[Summed]) -> set[Summed]:
    used = set(topological(nodes))
    return {latent for latent in summed if latent.value in used}


def _connected(start: set[Summed], groups: Sequence[set[Summed]]) -> set[Summed]:
    """`start` and all that `groups` tie to it, or more than can be summed together."""
    found, size = set(start), 0
    while size < len(found) <= _MOST_SUMMED_TOGETHER:
        size = len(found)
        found.update(*[group for group in groups if not group.isdisjoint(found)])
    return found


def _left_out(term: Node, context: list[Node], summed: Sequence[Summed]) -> Node | None:
    """What each element of `term` adds to the log of the sum over the states of `summed`.

    The sums go as in `sum_out`. After each, `term` has become part of `message`, and element `i`
    of it part of ``message[places[i]]``, which would be ``without[i]`` if it were left out.
    """
    counts = {latent.value: len(latent.states) for latent in summed}
    message, places, without = term, positions_in(term), full(term.shape, 0)
    for latent in summed:
        z = latent.value
        touched = dependents(topological([message, *context]), [z])
        inside = [node for node in context if node in touched]
        context = [node for node in context if node not in touched]
        owners = owners_in(z, [*inside, message] if message in touched else inside)
        if owners is None:
            return None
        joint_states = math.prod(counts.get(x, 1) for x in topological(list(owners)))
        rest = sum((added_by_owner(x, owners[x], z, True) for x in inside), full(z.shape, 0))
        context += filter(None, (unowned(x, owners[x], z, latent.states[0]) for x in inside))
        if message not in touched:
            context.append(_summed_over(rest, latent, joint_states))
            continue
        # An element that depends on none is summed alone, as if it had an owner that did nothing.
        alone = owners[message] < 0
        owner = np.where(alone, z.size - 1 + np.cumsum(alone).reshape(alone.shape), owners[message])
        rest = flatten_all([rest, full((int(alone.sum()),), 0)])
        without = without + select(_siblings(message, owner, rest), places)
        places = np.asarray(owner.ravel()[places])
        without = _summed_over(select(rest, places) + without, latent, joint_states)
        message = _summed_over(rest + added_by_owner(message, owner, rest), latent, joint_states)
    with_all = select(message, places)
    return reshape(
        ew.where(ew.equal(with_all, -math.inf), -math.inf, with_all - without), term.shape
    )


def _summed_over(log_weight: Node, latent: Summed, joint_states: int) -> Node:
    return logsumexp(in_each_state(log_weight, latent.value, latent.states, joint_states), [0])


def _siblings(terms: Node, owner: np.ndarray, latent: Node) -> Node:
    """For each of `terms`, the sum of the others that have the same owner."""
    if np.bincount(owner.ravel()).max() == 1:
        return full(terms.shape, 0)

    def of_the_others(x: Node) -> Node:
        return select(added_by_owner(x, owner, latent), owner) - x

    # An infinite term cannot be subtracted from a sum, so those are counted apart.
    impossible = ew.equal(terms, -math.inf)
    finite = of_the_others(ew.where(impossible, ZERO, terms))
    return ew.where(of_the_others(impossible) > 0, -math.inf, finite)


def row_latents(trace: Trace, summed: Sequence[Summed]) -> Mapping[str, list[Scored]]:
    """Those of `summed` that have an element for each row, and the sites that hold these rows."""
    found: dict[str, list[Scored]] = {}
    by_name = {latent.name: latent for latent in summed}
    used = {site: set(topological(site.expressions())) for site in trace.scored} if summed else {}
    for site in reversed(trace.latents):
        if site.name not in by_name or not site.shape:
            continue
        users = [x for x, nodes in used.items() if site.value in nodes]
        users = [x for x in users if not x.in_prior or x.name in found]
        if users and all(has_one_term_each(site.value, x) for x in users):
            found[site.name] = [own for x in users for own in found.get(x.name, [x])]
    return found


def has_one_term_each(latent: Node, site: Scored) -> bool:
    term = unsummed(site.log_density) if not site.log_density.shape else site.log_density
    owners = owners_in(latent, [term])
    return owners is not None and np.bincount(owners[term].ravel() + 1)[1:].max(initial=0) <= 1
