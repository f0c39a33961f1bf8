"""Passes that change a model's data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from minippl.distributions.limited import Censored
from minippl.errors import ModelError
from minippl.graph.node import dependents, topological
from minippl.language.observations import observed_again
from minippl.language.trace import Factor, Observed, Trace


def without_data(trace: Trace) -> Trace:
    """The prior alone: the same model, less the sites of its likelihood."""
    dropped = set(trace.likelihood)
    kept = trace.with_sites(site for site in trace.sites.values() if site not in dropped)
    return replace(kept, accepted=())


def uncensored(trace: Trace) -> Trace:
    """For predictions alone: each `observe` under `Censored` draws the value behind the limits."""
    return trace.with_sites(
        replace(site, distribution=site.distribution.base_dist.with_shape(site.shape))
        if isinstance(site, Observed) and isinstance(site.distribution, Censored)
        else site
        for site in trace.sites.values()
    )


def with_data(trace: Trace, data: Mapping[str, np.ndarray]) -> Trace:
    """The same model, with other values for each `observe`. Its predictors stay as they are."""
    _check_replaceable(trace)
    sites = dict(trace.sites)
    for site in trace.of(Observed):
        sites[site.name] = observed_again(site, np.array(data[site.name], dtype=float))
    # What is derived from data that were not given has no place in a fit.
    order = topological([site.value for site in trace.sites.values()])
    absent = dependents(order, [site.value for site in trace.unobserved])
    return trace.with_sites(site for site in sites.values() if site.value not in absent)


def _check_replaceable(trace: Trace) -> None:
    factors = [site.name for site in trace.likelihood if isinstance(site, Factor)]
    parameters = [x for site in trace.of(Observed) for x in site.parameters()]
    used = set(topological([*[site.log_density for site in trace.scored], *parameters]))
    uses_absent_data = any(site.value in used for site in trace.unobserved)
    if factors or not trace.of(Observed) or trace.branches or uses_absent_data:
        raise ModelError(
            "To be fitted to simulated data, a model must state its whole likelihood with "
            "mp.observe, and must neither branch on a latent nor use data that it was not given."
            + (f" No data can be drawn from the factor {factors[0]!r}." if factors else "")
        )
