"""The log joint of a trace as one graph, on any of the three scales of a point."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph.node import (
    ONE,
    ZERO,
    Node,
    dependents,
    substitute_more,
    topological,
)
from minippl.graph.reductions import all_true, total
from minippl.language.passes.data import without_data
from minippl.language.passes.enumeration import conditional_draw, sum_out
from minippl.language.passes.imputation import unused_gaps, without_gaps
from minippl.language.processes import drawn_states
from minippl.language.trace import Factor, Latent, Scale, Site, Summed, Trace


class Term(NamedTuple):
    """One summand of a log density: the sum of the elements of `node`."""

    name: str
    in_prior: bool
    node: Node


class JointOptions(TypedDict, total=False):
    """The keywords of `Joint`."""

    jacobian: bool
    likelihood: bool
    summable: Collection[str] | None
    nested: bool


def _sum(values: Iterable[Node]) -> Node:
    return sum((total(x) for x in values), ZERO)


def _all(conditions: Iterable[Node]) -> Node:
    return functools.reduce(ew.logical_and, map(all_true, dict.fromkeys(conditions)), ONE)


class Joint:
    """The prior, the likelihood, the Jacobian and the validity of a point, in terms of `inputs`.

    `summable` names the latents that may be summed out, or drawn afterwards if they are gaps in
    the data; by default, all that can be. `nested` is as in `sum_out`. On the unit cube the priors
    of the other latents are left out, since uniform inputs already give them.
    """

    def __init__(
        self,
        trace: Trace,
        scale: Scale,
        *,
        jacobian: bool = True,
        likelihood: bool = True,
        summable: Collection[str] | None = None,
        nested: bool = True,
    ):
        self.trace, self.scale, self._jacobian = trace, scale, jacobian
        whole = trace if likelihood else without_data(trace)
        #: The gaps in the data that have no coordinates, since they are drawn afterwards.
        self.deferred = unused_gaps(whole, summable)
        whole = without_gaps(whole, self.deferred)
        candidates = [
            site
            for site in whole.latents
            if site.value.size and site.distribution.discrete
            if summable is None or site.name in summable
        ]
        # A latent that stays may make its parents stay, so this can take a few rounds.
        while True:
            candidates = _behind_no_coordinates(candidates, whole, scale)
            self._rescaled = _on_scale(whole, scale, candidates)
            self._reduced = sum_out(self._rescaled, candidates, nested)
            #: The latents that were summed out, in the order of the sums.
            self.summed = self._reduced.of(Summed)
            if len(self.summed) == len(candidates):
                break
            by_name = {site.name: site for site in candidates}
            candidates = [by_name[site.name] for site in self.summed]
        #: The latents that have coordinates, and the input of each.
        self.latents = [site for site in whole.latents if site not in candidates]
        self.inputs = [site.on(scale).input for site in self.latents]

    def _summands(self, trace: Trace) -> list[Term]:
        """The terms of the rescaled or the reduced trace, with the Jacobians among them."""
        weighted = self.latents if self._jacobian and self.scale == "free" else []
        jacobians = {site.name: site.free.log_weight for site in weighted}
        return [
            Term(site.name, site.in_prior, node)
            for site in trace.scored
            for node in (site.log_density, jacobians.get(site.name, ZERO))
            if node is not ZERO
        ]

    @cached_property
    def _known(self) -> dict[Node, Node]:
        """Each latent's value, and the gate, in terms of the inputs."""
        gate = self._gate() if self.trace.accepted else ONE
        return self._with_latents({self.trace.gate: gate})

    def _with_latents(self, known: dict[Node, Node]) -> dict[Node, Node]:
        for site in self.latents:
            (known[site.value],) = substitute_more([site.on(self.scale).value], known)
        return known

    def _gate(self) -> Node:
        """Whether the prior allows a point, as far as can be told without a black box."""
        prior, known = without_data(self._rescaled), self._with_latents({})
        values = substitute_more([term.node for term in self._summands(prior)], known)
        conditions = substitute_more([x for site in prior.scored for x in site.conditions], known)
        unknown = [self.trace.gate, *[site.value for site in self.summed]]
        hidden = dependents(topological(values + conditions), unknown)
        possible = _sum(x for x in values if x not in hidden) > -math.inf
        return _all([possible, *[x for x in conditions if x not in hidden]])

    def resolve(self, nodes: Sequence[Node]) -> list[Node]:
        """Expressions of the latents' values, as expressions of `inputs`."""
        return substitute_more(nodes, self._known)

    @cached_property
    def terms(self) -> list[Term]:
        """The summands of the plain sum. A latent's Jacobian is a second term under its name.

        The terms that depend on a summed latent are one, under its name. That belongs to the
        prior only if all of them did.
        """
        summands = self._summands(self._reduced)
        nodes = self.resolve([term.node for term in summands])
        return [term._replace(node=node) for term, node in zip(summands, nodes)]

    @cached_property
    def valid(self) -> Node:
        """Whether a point is possible. Where it is not, the terms may be anything, even NaN."""
        trace = self._reduced
        conditions = [x for site in trace.scored for x in site.conditions]
        cuts = [site.log_density for site in trace.of(Factor) if _is_cut(site.log_density)]
        uncut = [ew.not_equal(cut, -math.inf) for cut in cuts]
        return self.resolve([_all([*conditions, *uncut, *trace.accepted, trace.gate])])[0]

    @cached_property
    def density(self) -> tuple[Node, Node]:
        """The log density, and the plain sum that it equals wherever it is not -inf."""
        plain = _sum(term.node for term in self.terms)
        unseen = {site.value: site for site in self.trace.unobserved}
        for node in topological([plain, self.valid]) if unseen else ():
            if node in unseen:
                raise ModelError(
                    f"{unseen[node].name!r} has no data, but the density depends on it. Give it "
                    f"data, or make it a latent with mp.sample.\n  at {unseen[node].line}"
                )
        # The conditions stay outside what is differentiated, where they would slow every term.
        return ew.where(self.valid, plain, -math.inf), plain

    @property
    def log_weight(self) -> Node:
        """What the change of variables adds to the density."""
        return self.resolve([_sum(site.on(self.scale).log_weight for site in self.latents)])[0]

    def drawn(self, sites: Sequence[Site]) -> tuple[list[Node], list[Node]]:
        """Inputs for uniform numbers that draw the other latents, and the values of `sites`."""
        uniforms: list[Node] = []
        draws: dict[Node, Node] = {}
        for site in reversed(self.summed):
            uniform, value = conditional_draw(site)
            uniforms.append(uniform)
            (draws[site.value],) = substitute_more([value], draws)
        for gaps in self.deferred:
            uniforms.append(gaps.unit.input)
            (draws[gaps.value],) = substitute_more([gaps.unit.value], draws)
        for states in self.trace.recovered:
            uniform, value = drawn_states(self.trace, states)
            uniforms.append(uniform)
            (draws[states.value],) = substitute_more([value], draws)
        return uniforms, self.resolve(substitute_more([site.value for site in sites], draws))


def _is_cut(log_weight: Node) -> bool:
    """Whether a factor is written like ``np.where(allowed, ..., -np.inf)``."""
    if log_weight.op is total:
        return _is_cut(log_weight.args[0])
    choices = log_weight.args[1:] if log_weight.op is ew.where else (log_weight,)
    return any(x.value is not None and np.any(x.value == -math.inf) for x in choices)


def _behind_no_coordinates(candidates: list[Latent], trace: Trace, scale: Scale) -> list[Latent]:
    """Those of `candidates` on which the change of variables of no other latent depends."""
    while candidates:
        others = [site for site in trace.latents if site not in candidates]
        needed = set(topological([site.on(scale).value for site in others]))
        if not any(site.value in needed for site in candidates):
            break
        candidates = [site for site in candidates if site.value not in needed]
    return candidates


def _on_scale(trace: Trace, scale: Scale, summed: Sequence[Latent]) -> Trace:
    """The trace in which each latent that has coordinates scores what it must on this scale."""
    if scale == "free":
        return trace.with_sites(
            replace(site, log_density=site.free_log_density)
            if isinstance(site, Latent) and site.free_log_density is not site.log_density
            else site
            for site in trace.sites.values()
        )
    changed = {
        site.name: replace(site, log_density=site.unit.log_weight)
        if scale == "unit"
        else replace(site, conditions=(*site.conditions, *site.in_support()))
        for site in trace.latents
        if site not in summed
    }
    return trace.with_sites({**trace.sites, **changed}.values())
