"""The picture of a model's graph, laid out in layers without Graphviz."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np

from minippl.errors import ModelError
from minippl.results.description import BoundModel
from minippl.results.plots.canvas import BLUE, GREY, as_text, pyplot, subplots

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BOXES = {
    "latent": {"boxstyle": "round,pad=0.5,rounding_size=0.9", "fc": "white", "ec": BLUE},
    "observed": {"boxstyle": "round,pad=0.5,rounding_size=0.9", "fc": "#b5d0e8", "ec": BLUE},
    "deterministic": {"boxstyle": "square,pad=0.45", "fc": "white", "ec": GREY},
    "factor": {"boxstyle": "square,pad=0.45", "fc": "#dddddd", "ec": GREY},
}
_MOST_NODES = 200
# Lengths in inches.
_LETTER, _GAP, _ROW = 0.095, 0.55, 0.95


def plot_graph(model: BoundModel | nx.DiGraph, ax: Axes | None = None) -> Figure:
    """The named variables of a model, or of its ``graph``, with arrows to what depends on them."""
    import networkx as nx

    pyplot()
    from matplotlib.patches import FancyArrowPatch, Patch

    graph = model if isinstance(model, nx.DiGraph) else getattr(model, "graph", None)
    if not isinstance(graph, nx.DiGraph):
        raise ModelError("Expected a model bound to its data, such as my_model(x, y).")
    if not 0 < len(graph) <= _MOST_NODES:
        raise ModelError(
            f"A picture shows from 1 to {_MOST_NODES} variables, and this model has {len(graph)}. "
            "Draw a part of it: plot_graph(model.graph.subgraph(names))."
        )
    places, routes = _layout(graph)
    width = max(abs(x) + _width(node) / 2 for node, (x, _) in places.items())
    height = -min(y for _, y in places.values())
    if ax is None:
        ax = subplots(1, 1, (max(2 * width + 0.2, 4.6), height + 1.4))[1][0, 0]
    ax.set(xlim=(-max(width, 2.2), max(width, 2.2)), ylim=(-height - 0.8, 0.4))
    ax.set_axis_off()
    kinds = {node: kind if kind in _BOXES else "latent" for node, kind in graph.nodes(data="kind")}
    boxes = {
        node: ax.text(*places[node], as_text(node), ha="center", va="center", bbox=_BOXES[kind])
        for node, kind in kinds.items()
    }
    patches = {node: box.get_bbox_patch() for node, box in boxes.items()}
    for route in routes:
        for tail, head in itertools.pairwise(route):
            # Above the boxes, which are drawn first and so have their size when arrows are clipped.
            arrow = FancyArrowPatch(
                places[tail],
                places[head],
                arrowstyle="-|>" if head in patches else "-",
                patchA=patches.get(tail),
                patchB=patches.get(head),
                shrinkA=0,
                shrinkB=2 * (head in patches),
                mutation_scale=12,
                color=GREY,
                zorder=4,
            )
            ax.add_patch(arrow)
    used = {kind: box for kind, box in _BOXES.items() if kind in kinds.values()}
    keys = [Patch(fc=box["fc"], ec=box["ec"], label=kind) for kind, box in used.items()]
    ax.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, fontsize=8)
    return cast("Figure", ax.figure)


class _Bend:
    """Where a long arrow passes through a layer, so that it has room of its own there."""


def _width(node: Hashable) -> float:
    return _GAP / 2 if isinstance(node, _Bend) else _GAP + _LETTER * len(str(node))


def _layout(graph: nx.DiGraph) -> tuple[dict[Hashable, tuple[float, float]], list[list[Hashable]]]:
    """Each node's place, and each arrow's route. A node sits just above its highest child."""
    import networkx as nx

    layers = [list(layer) for layer in nx.topological_generations(graph.reverse())][::-1]
    level = {node: depth for depth, layer in enumerate(layers) for node in layer}
    links, routes = nx.DiGraph(), []
    links.add_nodes_from(graph)
    for parent, child in graph.edges:
        bends = {depth: _Bend() for depth in range(level[parent] + 1, level[child])}
        for depth, bend in bends.items():
            layers[depth].append(bend)
        routes.append([parent, *bends.values(), child])
        nx.add_path(links, routes[-1])

    x: dict[Hashable, float] = {}

    def spread(layer: list[Hashable]) -> None:
        widths = np.array([_width(node) for node in layer])
        x.update(zip(layer, np.cumsum(widths) - widths / 2 - widths.sum() / 2))

    for layer in layers:
        spread(layer)
    # Ordering each layer by its neighbours' mean place, down and then up, undoes most crossings.
    for order, neighbours in [(layers, links.pred), (layers[::-1], links.succ)] * 4:
        for layer in order:
            layer.sort(key=lambda node: np.mean([x[other] for other in neighbours[node] or [node]]))
            spread(layer)
    places = {
        node: (x[node], -_ROW * depth) for depth, layer in enumerate(layers) for node in layer
    }
    return places, routes
