"""The log joint of a trace as one graph, on any of the three scales of a point."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph.external import call
from minippl.graph.node import (
    ONE,
    ZERO,
    Node,
    dependents,
    everything,
    substitute_more,
    topological,
)
from minippl.graph.reductions import all_true, total
from minippl.graph.traced import Traced, as_node
from minippl.language.enumeration import Summed, Terms, sum_out
from minippl.language.sites import Coordinates, Site, Trace

#: Unconstrained numbers, the unit cube, or the variables' own values.
Scale = Literal["free", "unit", "own"]


def coordinates(site: Site, scale: Scale) -> Coordinates:
    return Coordinates(site.value, site.value) if scale == "own" else getattr(site, scale)


def _sum(values: Iterable[Node]) -> Node:
    return sum((total(x) for x in values), ZERO)


def _all(conditions: Iterable[Node]) -> Node:
    return functools.reduce(ew.logical_and, map(all_true, dict.fromkeys(conditions)), ONE)


def calls_python(nodes: Sequence[Node]) -> list[Node]:
    """The calls of black boxes that `nodes` need, inside loops too."""
    return [node for node in everything(nodes) if node.op is call]


class Joint:
    """On the unit cube, the prior is left out: uniform inputs already give it.

    `summable` names the latents that may be summed out; by default, all that can be.
    """

    def __init__(
        self,
        trace: Trace,
        scale: Scale,
        *,
        jacobian: bool = True,
        likelihood: bool = True,
        summable: Iterable[str] | None = None,
    ):
        self.trace, self.scale, self._jacobian = trace, scale, jacobian
        self._sites = [
            site
            for site in trace.of_kind("latent", "observed", "factor")
            if not site.unobserved and (likelihood or site.in_prior)
        ]
        self._accepted = trace.accepted if likelihood else []
        names = set(trace.sites if summable is None else summable)
        candidates = [
            site
            for site in trace.latents
            if site.name in names and site.value.size and site.distribution.discrete
        ]
        self.summed: list[Summed] = []
        # A latent that stays may make its parents stay, so this can take a few rounds.
        while True:
            candidates = self._without_dependent_coordinates(candidates)
            self._terms, self.summed = sum_out(self._collect(self._sites, candidates), candidates)
            if len(self.summed) == len(candidates):
                break
            candidates = [own.site for own in self.summed]
        self.latents = [site for site in trace.latents if site not in candidates]
        self.inputs = [coordinates(site, scale).input for site in self.latents]
        self._candidates = candidates

    def _without_dependent_coordinates(self, candidates: list[Site]) -> list[Site]:
        while candidates:
            others = [site for site in self.trace.latents if site not in candidates]
            needed = set(topological([coordinates(site, self.scale).value for site in others]))
            if not any(site.value in needed for site in candidates):
                break
            candidates = [site for site in candidates if site.value not in needed]
        return candidates

    def _collect(self, sites: Sequence[Site], summed: Sequence[Site]) -> Terms:
        terms = Terms([], [])
        for site in sites:
            stays = site.kind == "latent" and site not in summed
            terms.conditions.extend(site.conditions)
            if not (stays and self.scale == "unit"):
                terms.values.append(site.log_density)
            if stays and self._jacobian:
                terms.values.append(coordinates(site, self.scale).log_weight)
            # The states that are summed over are those of all elements together.
            if site.kind == "latent" and (self.scale == "own" or not stays) and site.value.size:
                with np.errstate(all="ignore"):
                    inside = site.distribution.support.contains(Traced(site.value))
                terms.conditions.append(as_node(inside))
        return terms

    @cached_property
    def _known(self) -> dict[Node, Node]:
        """Each latent's value, and the gate, in terms of the inputs."""
        known = {self.trace.gate: self._gate()} if self.trace.accepted else {}
        return self._with_latents(known)

    def _with_latents(self, known: dict[Node, Node]) -> dict[Node, Node]:
        for site in self.latents:
            (known[site.value],) = substitute_more([coordinates(site, self.scale).value], known)
        return known

    def _gate(self) -> Node:
        """Whether the prior allows a point, as far as can be told without a black box."""
        prior = self._collect([site for site in self._sites if site.in_prior], self._candidates)
        known = self._with_latents({})
        values, conditions = (substitute_more(group, known) for group in prior)
        unknown = [self.trace.gate, *[site.value for site in self._candidates]]
        hidden = dependents(topological(values + conditions), unknown)
        possible = _sum(x for x in values if x not in hidden) > -math.inf
        return _all([possible, *[x for x in conditions if x not in hidden]])

    def resolve(self, nodes: Sequence[Node]) -> list[Node]:
        """Expressions of the latents' values, as expressions of `inputs`."""
        return substitute_more(nodes, self._known)

    @cached_property
    def density(self) -> tuple[Node, Node]:
        """The log density, and the plain sum that it equals wherever it is not -inf."""
        conditions = [*self._terms.conditions, *self._accepted]
        plain, valid = self.resolve([_sum(self._terms.values), _all(conditions)])
        unseen = {site.value: site for site in self.trace.sites.values() if site.unobserved}
        for node in topological([plain, valid]) if unseen else ():
            if node in unseen:
                raise ModelError(
                    f"{unseen[node].name!r} has no data, but the density depends on it. Give it "
                    f"data, or make it a latent with mp.sample.\n  at {unseen[node].line}"
                )
        # The conditions stay outside what is differentiated, where they would slow every term.
        return ew.where(valid, plain, -math.inf), plain

    @property
    def log_weight(self) -> Node:
        """What the change of variables adds to the density."""
        weights = [coordinates(site, self.scale).log_weight for site in self.latents]
        return self.resolve([_sum(weights)])[0]

    def drawn(self, sites: Sequence[Site]) -> tuple[list[Node], list[Node]]:
        """Inputs for uniform numbers that draw the summed latents, and the values of `sites`."""
        uniforms: list[Node] = []
        draws: dict[Node, Node] = {}
        for own in reversed(self.summed):
            uniform, value = own.draw()
            uniforms.append(uniform)
            (draws[own.site.value],) = substitute_more([value], draws)
        return uniforms, self.resolve(substitute_more([site.value for site in sites], draws))
