"""From a distribution and a value to a site with its log density."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from minippl.distributions.base import Distribution
from minippl.distributions.constraints import UNCHECKED
from minippl.distributions.parameters import satisfies
from minippl.errors import ModelError
from minippl.graph.indexing import broadcast_to
from minippl.graph.node import Node, constant, dependents, full, topological
from minippl.graph.traced import Traced, as_node, is_traced
from minippl.language.sites import Site, Trace


def stochastic(
    name: str, kind: str, place: tuple[str, int], dist: Distribution, value: Node
) -> Site:
    """A latent or observed site, with the conditions that can only be checked at each point."""
    site = Site(name, kind, value, place, dist, in_prior=kind == "latent")
    batch = value.shape[: value.ndim - len(dist.event_shape)]
    if not value.size:
        site.log_density = full(batch, 0)
        return site
    point = Traced(value) if value.value is None else value.value
    required = [(x, allowed) for _, x, allowed in dist.requirements() if is_traced(x)]
    with np.errstate(all="ignore"):
        site.log_density = broadcast_to(as_node(dist.logp(point)), batch)
        # A NaN or an infinity in an unchecked parameter shows in the density itself.
        conditions = [satisfies(x, allowed) for x, allowed in required if allowed not in UNCHECKED]
        if kind == "observed" and dist.support not in UNCHECKED:
            conditions.append(dist.support.contains(point))
    site.conditions = tuple(as_node(x) for x in conditions if is_traced(x) or not np.all(x))
    return site


def with_data(trace: Trace, data: Mapping[str, np.ndarray]) -> Trace:
    """The same model, with other values for each `observe`. Its predictors stay as they are."""
    hidden = [site.name for site in trace.of_kind("factor") if not site.in_prior]
    observed = trace.of_kind("observed")
    used = set(
        topological(
            [x.log_density for x in trace.sites.values()]
            + [x for own in observed for x in own.parameters()]
        )
    )
    if (
        hidden
        or not observed
        or trace.branches
        or any(x.unobserved and x.value in used for x in observed)
    ):
        raise ModelError(
            "To be fitted to simulated data, a model must state its whole likelihood with "
            "mp.observe, and must neither branch on a latent nor use data that it was not given."
            + (f" No data can be drawn from the factor {hidden[0]!r}." if hidden else "")
        )
    sites = dict(trace.sites)
    for site in observed:
        value = constant(np.array(data[site.name], dtype=float))
        sites[site.name] = stochastic(site.name, site.kind, site.place, site.distribution, value)
    # What is derived from data that were not given has no place in a fit.
    absent = dependents(
        topological([x.value for x in trace.sites.values()]),
        [x.value for x in observed if x.unobserved],
    )
    return replace(trace, sites={name: x for name, x in sites.items() if x.value not in absent})
