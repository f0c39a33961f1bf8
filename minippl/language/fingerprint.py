"""Digests of a model's graph and data, by which a checkpoint knows its own model."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from minippl.graph.node import INPUT, Node, everything
from minippl.language.sites import Trace

# Work on the data alone is done by NumPy, whose last bits differ between processors.
_IGNORED_BITS = 16


def digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(part.data if isinstance(part, np.ndarray) else repr(part).encode())
    return found.hexdigest()[:32]


def _rounded(array: np.ndarray) -> np.ndarray:
    bits = np.array(array, order="C", ndmin=1).view(np.uint64)
    return (bits + np.uint64(2 ** (_IGNORED_BITS - 1))) >> np.uint64(_IGNORED_BITS)


class _Digests:
    """An input counts by its name, and one of a loop by its place among that loop's inputs."""

    def __init__(self, trace: Trace):
        nodes = everything(trace.expressions())
        self.known: dict[Node, str] = {}
        self.places = {
            x: k for node in nodes for k, x in enumerate(getattr(node.attrs, "inputs", ()))
        }
        for node in nodes:
            self.known[node] = self.of_node(node)

    def of_node(self, node: Node) -> str:
        if node.value is not None:
            return digest(node.shape, _rounded(node.value))
        if node.op is INPUT:
            return digest(node.shape, node.attrs, self.places.get(node))
        return digest(node.op.name, node.shape, self.of(node.attrs), self.of(node.args))

    def of(self, thing: Any) -> Any:
        if isinstance(thing, Node):
            return self.known.get(thing) or self.of_node(thing)
        if isinstance(thing, tuple | list):
            return [self.of(part) for part in thing]
        if isinstance(thing, np.ndarray):
            return digest(
                thing.shape,
                thing.tolist() if thing.dtype == object else thing.ravel().view(np.uint8),
            )
        if hasattr(thing, "identity"):
            return self.of(thing.identity())
        if hasattr(thing, "__dataclass_fields__"):
            return self.of(list(vars(thing).values()))
        return thing.item() if isinstance(thing, np.generic) else thing


def fingerprint(trace: Trace) -> dict[str, str]:
    """A digest of each site's parts, under a phrase that names it."""
    digests = _Digests(trace)
    found = {"the list of variables": digest([(x.name, x.kind) for x in trace.sites.values()])}
    for name, site in trace.sites.items():
        own = [site.log_density, *site.conditions]
        if site.kind == "latent":
            found[f"the prior of {name!r}"] = digest(
                digests.of([*own, site.value]), _bounds(site, digests)
            )
        elif site.kind == "observed":
            if not site.unobserved:
                found[f"the data of {name!r}"] = digests.of(np.ascontiguousarray(site.value.value))
            found[f"the likelihood of {name!r}"] = digest(digests.of(own))
        else:
            found[f"the {site.kind} {name!r}"] = digest(
                digests.of([*own, site.value]), site.in_prior
            )
    if trace.branches:
        found["the branches"] = digest(digests.of([x.condition for x in trace.branches]))
    return found


def _bounds(site: Any, digests: _Digests) -> Any:
    for node in everything([site.free.value]):
        if node not in digests.known:
            digests.known[node] = digests.of_node(node)
    return digests.of(site.free.value)
