"""How a model's named variables depend on one another, and the facts that a result keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from minippl.graph import Traced, is_traced
from minippl.graph.node import Node, topological
from minippl.language.points import typed
from minippl.language.trace import Site, Trace
from minippl.results.description import Description

if TYPE_CHECKING:
    import networkx as nx

#: For each family that has a location and a scale, its standard form and how to undo that.
_STANDARD_FORMS = {
    "Normal": ("mp.Normal(0, 1)", "{}"),
    "LogNormal": ("mp.Normal(0, 1)", "np.exp({})"),
    "StudentT": ("mp.StudentT(df, 0, 1)", "{}"),
    "Cauchy": ("mp.Cauchy(0, 1)", "{}"),
    "Laplace": ("mp.Laplace(0, 1)", "{}"),
    "Logistic": ("mp.Logistic(0, 1)", "{}"),
}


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
        if site.dist is not None:
            graph.nodes[site.name]["distribution"] = site.dist.family
        used = [site.value] if site.dist is None else site.parameters()
        graph.add_edges_from((parent, site.name) for parent in _named_sources(used, names))
        if site.kind != "factor" and site.value.value is None:
            names[site.value] = site.name
    return graph


def _centred(site: Site, names: dict[Node, str]) -> tuple[tuple[str, ...], str] | None:
    dist = site.distribution
    if dist.family not in _STANDARD_FORMS or not is_traced(dist.scale):
        return None

    def written(value: Traced | np.ndarray, otherwise: str) -> str:
        if isinstance(value, Traced):
            return names.get(value.node, otherwise)
        return otherwise if value.ndim else f"{value:g}"

    standard, undo = _STANDARD_FORMS[dist.family]
    shape = f", shape={site.shape[0] if len(site.shape) == 1 else site.shape}" if site.shape else ""
    raw = f'mp.sample("{site.name}_raw", {standard}{shape})'
    value = undo.format(f"{written(dist.loc, 'loc')} + {written(dist.scale, 'scale')} * {raw}")
    line = f'{site.name} = mp.deterministic("{site.name}", {value})'
    return tuple(_named_sources([dist.scale.node], names)), line


def describe(trace: Trace) -> Description:
    names = {site.value: site.name for site in trace.latents}
    periodic = {}
    for site in trace.latents:
        support = site.distribution.support
        if support.period is not None:
            ends = support.bounds()
            if not is_traced(ends) and all(np.ptp(end) == 0 for end in ends):
                periodic[site.name] = float(np.min(ends[0])), float(np.max(ends[1]))
    return Description(
        name=trace.name,
        latents=tuple(site.name for site in trace.latents),
        dims=dict(trace.dims),
        coords=dict(trace.coords),
        observed={
            site.name: _read_only(site) for site in trace.of_kind("observed") if not site.unobserved
        },
        periodic=periodic,
        centred={site.name: found for site in trace.latents if (found := _centred(site, names))},
    )


def _read_only(site: Site) -> np.ndarray:
    data = typed(site, site.value.value).view()
    data.flags.writeable = False
    return data
