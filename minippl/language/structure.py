"""How a model's named variables depend on one another, and the facts that a result keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from minippl.distributions.limited import Censored
from minippl.graph import is_traced
from minippl.graph.axes import label_array
from minippl.graph.node import Node, topological
from minippl.language.centring import non_centred_line
from minippl.language.coordinates import hard_edges
from minippl.language.points import typed
from minippl.language.rows import tied_to_rows
from minippl.language.trace import Factor, Imputed, Latent, Observed, Stochastic, Trace
from minippl.results.description import Description

if TYPE_CHECKING:
    import networkx as nx


def _named_sources(nodes: list[Node], names: dict[Node, str]) -> list[str]:
    """The nearest named variables that `nodes` are computed from."""
    used = [*nodes, *[arg for node in topological(nodes, names) for arg in node.args]]
    return list(dict.fromkeys(names[node] for node in used if node in names))


def variable_graph(trace: Trace) -> nx.DiGraph:
    """An edge leads from each variable to those that use it directly."""
    import networkx as nx

    graph: nx.DiGraph = nx.DiGraph(name=trace.name)
    names: dict[Node, str] = {}
    for site in trace.sites.values():
        graph.add_node(site.name, kind=site.kind, shape=site.shape)
        if isinstance(site, Stochastic):
            graph.nodes[site.name]["distribution"] = site.distribution.family
        graph.add_edges_from((name, site.name) for name in _named_sources(site.sources(), names))
        if not isinstance(site, Factor) and site.value.value is None:
            names[site.value] = site.name
    return graph


def parameter_labels(site: Latent, trace: Trace) -> dict[str, np.ndarray]:
    """The labels that a latent without `dims` has from its parameters, by ``"name[axis]"``."""
    axes = enumerate(() if site.name in trace.dims else site.axis_labels())
    arrays = {f"{site.name}[{axis}]": label_array(labels) for axis, labels in axes}
    return {key: labels for key, labels in arrays.items() if labels is not None}


def describe(trace: Trace) -> Description:
    coords = dict(trace.coords)
    for site in trace.latents:
        coords |= parameter_labels(site, trace)
    return Description(
        name=trace.name,
        latents=tuple(site.name for site in trace.latents),
        dims=dict(trace.dims),
        coords=coords,
        observed={site.name: _read_only(site) for site in trace.of(Observed) if site.has_data},
        periodic={site.name: ends for site in trace.latents if (ends := _ends_of_angle(site))},
        centred=_centred(trace),
        remembered=dict(trace.remembered),
        censored={x.name: own for x in trace.of(Observed) if (own := _censored(x)) is not None},
        bounds={x.name: own for x in trace.latents if (own := hard_edges(x)) is not None},
        tied_to_rows=tied_to_rows(trace),
    )


def _censored(site: Observed) -> np.ndarray | None:
    """The ends of each value, if some are censored by `between` or at known limits."""
    dist, data = site.distribution, site.value.value
    if site.limits is not None:
        low, high = site.limits
    elif site.has_data and isinstance(dist, Censored) and not is_traced([dist.low, dist.high]):
        low = np.where(data <= dist.low, -np.inf, data)
        high = np.where(data >= dist.high, np.inf, data)
    else:
        return None
    return np.stack([low, high]) if np.any(low < high) else None


def _ends_of_angle(site: Latent) -> tuple[float, float] | None:
    support = site.distribution.support
    if support.period is None:
        return None
    ends = support.bounds()
    if is_traced(ends) or any(np.ptp(end) != 0 for end in ends):
        return None
    return float(np.min(ends[0])), float(np.max(ends[1]))


def _centred(trace: Trace) -> dict[str, tuple[tuple[str, ...], str]]:
    """For each latent whose scale is latent: the latents behind that, and the line to write."""
    latents = {site.value: site.name for site in trace.latents}
    variables = {site.value: site.name for site in trace.variables if site.value.value is None}
    found = {}
    for site in trace.latents:
        standard = site.distribution.standardised() if site.parameters() else None
        if isinstance(site, Imputed):  # the user did not write it, and so cannot rewrite it
            continue
        if standard is not None and is_traced(standard.scale):
            scales = tuple(_named_sources([standard.scale.node], latents))
            found[site.name] = scales, non_centred_line(site, standard, trace, variables)
    return found


def _read_only(site: Observed) -> np.ndarray:
    data = typed(site, site.value.value).view()
    data.flags.writeable = False
    return data
