"""Following each element of a latent array through a graph, to see which terms depend on it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import GATHER, SCATTER, VIEW, Stride, parts_of, whole_positions
from minippl.graph.node import Node, dependents, topological
from minippl.graph.reductions import Reduction

# A span is the least and the greatest element of the latent that some element depends on.
_NONE = np.array([math.inf, -math.inf])


def owners_in(latent: Node, nodes: Sequence[Node]) -> dict[Node, np.ndarray] | None:
    """For each element of `nodes`, the flat position of the one element of `latent` behind it.

    That is -1 where there is none. The result is None if any element depends on two.
    """
    order = topological(nodes)
    touched = dependents(order, [latent])
    spans = {} if latent.size == 1 else _spans(latent, [x for x in order if x in touched])
    owners = {}
    for node in nodes:
        if node not in touched or latent.size == 1:
            owners[node] = np.full(node.shape, 0 if node in touched else -1, np.intp)
        elif np.any(spans[node][..., 0] < spans[node][..., 1]):
            return None
        else:
            owners[node] = np.maximum(spans[node][..., 1], -1).astype(np.intp)
    return owners


def _spans(latent: Node, order: Sequence[Node]) -> dict[Node, np.ndarray]:
    own = np.arange(latent.size, dtype=float).reshape(latent.shape)
    spans = {latent: np.stack([own, own], axis=-1)}

    def span(x: Node) -> np.ndarray:
        return spans[x] if x in spans else np.broadcast_to(_NONE, (*x.shape, 2))

    for node in order:
        if node is latent:
            continue
        op, args = node.op, [span(arg) for arg in node.args]
        if isinstance(op, ew.Elementwise):
            found = _merged(np.stack(np.broadcast_arrays(*args)), (0,))
        elif op is VIEW:
            found = args[0].reshape(-1, 2)[node.attrs.positions(node.shape)]
        elif op is GATHER and node.args[1].value is not None:
            found = args[0].reshape(-1, 2)[whole_positions(node.args[1].value, node.args[0].size)]
        elif op is GATHER:
            found = _merged(np.stack(np.broadcast_arrays(_of_all(args[:1]), args[1])), (0,))
        elif isinstance(op, Reduction):
            found = _merged(args[0], node.attrs)
        elif op is linalg.matmul:
            rows, columns = _merged(args[0], (1,))[:, None], _merged(args[1], (0,))
            found = _merged(np.stack(np.broadcast_arrays(rows, columns)), (0,))
        elif op is SCATTER and all(
            isinstance(p, Stride) or p.value is not None for _, p in parts_of(node)
        ):
            found = np.tile(_NONE, (node.size, 1))
            for part, place in parts_of(node):
                at = (
                    place.positions(part.shape)
                    if isinstance(place, Stride)
                    else whole_positions(place.value, node.size)
                )
                np.minimum.at(found[:, 0], at, span(part)[..., 0])
                np.maximum.at(found[:, 1], at, span(part)[..., 1])
            found = found.reshape(*node.shape, 2)
        else:
            found = _of_all(args)
        spans[node] = np.broadcast_to(found, (*node.shape, 2))
    return spans


def _merged(spans: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.stack([spans[..., 0].min(axes), spans[..., 1].max(axes)], axis=-1)


def _of_all(spans: Sequence[np.ndarray]) -> np.ndarray:
    return _merged(np.concatenate([x.reshape(-1, 2) for x in spans]), (0,))
