"""The pass that leaves observations out, wholly or in part."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from minippl.graph.indexing import broadcast_to, select
from minippl.graph.node import constant
from minippl.graph.reductions import total
from minippl.language.pointwise import for_each_element, pointwise_terms
from minippl.language.trace import Factor, Scored, Trace


def tempered(trace: Trace, powers: Mapping[str, np.ndarray]) -> Trace:
    """The model with each term of these sites raised to its power. At 0 a term is left out."""
    return trace.with_sites(
        _tempered(site, powers[site.name], trace)
        if isinstance(site, Scored) and site.name in powers
        else site
        for site in trace.sites.values()
    )


def _tempered(site: Scored, powers: np.ndarray, trace: Trace) -> Factor:
    if powers.shape != site.log_density.shape:
        # A series has one density, and each point's term is its density given the other points.
        held = np.flatnonzero(powers != 1)
        terms = select(pointwise_terms(trace, [])[site.name], held)
        rest = total(site.log_density) - total(terms * constant(1 - powers.ravel()[held]))
        return Factor(site.name, rest, site.place, log_density=rest, conditions=site.conditions)
    powers = powers.ravel()
    kept, whole = np.flatnonzero(powers), site.log_density
    terms = select(whole, kept)
    if np.any(powers[kept] != 1):
        terms = terms * constant(powers[kept])
    conditions = tuple(
        select(broadcast_to(for_each_element(condition, whole), whole.shape), kept)
        for condition in site.conditions
    )
    return Factor(site.name, terms, site.place, log_density=terms, conditions=conditions)
