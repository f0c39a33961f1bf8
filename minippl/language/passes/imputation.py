"""Gaps in the data that nothing else uses integrate to 1, so they can be drawn after a fit.

They then need no coordinates, and missing counts are no obstacle to a gradient.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from minippl.graph.node import ZERO, dependents, topological
from minippl.language.trace import Factor, Imputed, Trace


def unused_gaps(trace: Trace, allowed: Collection[str] | None = None) -> list[Imputed]:
    """The gaps, among those `allowed`, that can be drawn exactly and that no other term needs."""
    if not trace.of(Imputed):
        return []
    needed = set(topological([*trace.accepted, *[branch.condition for branch in trace.branches]]))
    found = []
    for site in reversed(trace.scored):
        is_free = site.value not in needed and (allowed is None or site.name in allowed)
        if is_free and isinstance(site, Imputed) and _is_drawn_exactly(site):
            found.append(site)
        else:
            needed.update(topological(site.expressions(), needed))
    return found[::-1]


def _is_drawn_exactly(site: Imputed) -> bool:
    return bool(site.value.size) and site.distribution.normalised and site.unit.log_weight is ZERO


def without_gaps(trace: Trace, gaps: Sequence[Imputed]) -> Trace:
    """The model in which all that is left of `gaps` is that their parameters must be valid."""
    sites = dict(trace.sites)
    for site in gaps:
        undrawn = dependents(topological(site.conditions), [own.value for own in gaps])
        known = tuple(x for x in site.conditions if x not in undrawn)
        sites[site.name] = Factor(
            site.name, ZERO, site.place, log_density=ZERO, conditions=known, in_prior=True
        )
    return trace.with_sites(sites.values()) if gaps else trace
