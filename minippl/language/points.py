"""Single points: between a flat vector, a dict of values, and words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.distributions.base import Distribution
from minippl.distributions.constraints.base import show
from minippl.distributions.parameters import check
from minippl.errors import ModelError, unknown
from minippl.graph import as_value
from minippl.graph.interpreter import Interpreter
from minippl.graph.node import Node
from minippl.language.density import Joint
from minippl.language.trace import Site, Trace

_MOST_VALUES_SHOWN = 12


class Point:
    """Values for some latents, and whatever follows from them."""

    def __init__(self, trace: Trace):
        self.values: dict[Node, Any] = {trace.gate: np.ones(())}
        self._interpreter = Interpreter()

    @classmethod
    def at(cls, joint: Joint, x: np.ndarray) -> Point:
        """The point whose coordinates, on the scale of `joint`, are `x`."""
        point, start = cls(joint.trace), 0
        for site in joint.latents:
            own, value, _ = site.on(joint.scale)
            point.values[own] = np.reshape(x[start : start + own.size], own.shape)
            point.values[site.value] = point(value)
            start += own.size
        return point

    def __call__(self, node: Node) -> np.ndarray:
        return self._interpreter.extend([node], self.values)[0]

    def distribution(self, site: Site) -> Distribution:
        """The site's distribution, with numbers for parameters."""
        return site.distribution.rebuilt(lambda traced: self(traced.node))


def describe(joint: Joint, x: np.ndarray) -> str:
    """The latents' values at `x`, on the user's own scale."""
    point, shown = Point.at(joint, x), joint.latents[:_MOST_VALUES_SHOWN]
    listed = ", ".join(f"{site.name} = {show(point(site.value))}" for site in shown)
    return (listed or "the only point") + (", ..." if shown != joint.latents else "")


def check_names(trace: Trace, values: Any) -> None:
    """Deterministics are let through, so that a whole draw can be passed."""
    if not isinstance(values, Mapping):
        raise ModelError(f"Values are given as a dict by variable name, not as {values!r}.")
    known = [site.name for site in trace.of_kind("latent", "deterministic")]
    for name in values:
        if name not in known:
            raise unknown("variable", name, [site.name for site in trace.latents])


def value_for(site: Site, values: Mapping[str, Any]) -> np.ndarray:
    """The entry for a latent. One number stands for all of its elements."""
    if site.name not in values:
        if not site.value.size:
            return site.value.value
        raise ModelError(f"No value was given for {site.name!r}.")
    value = as_value(values[site.name], f"The value of {site.name!r}")
    if value.shape not in ((), site.shape):
        raise ModelError(f"{site.name!r} has the shape {site.shape}, not {value.shape}.")
    return np.broadcast_to(value, site.shape)


def unconstrain(joint: Joint, values: Mapping[str, Any], fill: np.ndarray | None) -> np.ndarray:
    check_names(joint.trace, values)
    point, pieces, start = Point(joint.trace), [np.zeros(0)], 0
    for own in joint.summed:  # no support depends on these, but another parameter may
        point.values[own.value] = np.full(own.shape, own.states[0])
    for site in joint.latents:
        free = site.free.input
        if site.name not in values and fill is not None:
            z = point.values[free] = fill[start : start + free.size].reshape(free.shape)
            value = point(site.free.value)
        else:
            value = value_for(site, values)
            z = _free_coordinates(site, point.distribution(site), value) if value.size else value
        point.values[site.value] = value
        pieces.append(np.ravel(z))
        start += free.size
    return np.concatenate(pieces)


def _free_coordinates(site: Site, dist: Distribution, value: np.ndarray) -> np.ndarray:
    check(f"The value of {site.name!r}", value, dist.support)
    with np.errstate(all="ignore"):
        z = np.broadcast_to(dist.support.unconstrain(value), site.free.input.shape)
    if not np.isfinite(z).all():
        raise ModelError(
            f"The value of {site.name!r}, {show(value)}, is on the edge of its support. Move it "
            "a little inside."
        )
    return z


def typed(site: Site, draws: np.ndarray) -> np.ndarray:
    """Draws of counts and labels as integers, so that they can index arrays."""
    if site.dist is None or not site.dist.discrete:
        return draws
    whole = np.all((draws == np.floor(draws)) & (np.abs(draws) < 2**62))
    return draws.astype(np.int64) if whole else draws


def element_labels(trace: Trace, site: Site) -> list[str]:
    """For each unconstrained coordinate of a latent, the element that it sets, such as "z[3]"."""
    shape = site.free.input.shape
    if shape != site.shape or not shape:
        return [site.name] * site.free.input.size
    axes = [trace.coords[dim] for dim in trace.dims.get(site.name, ())] or [*map(np.arange, shape)]
    return [
        f"{site.name}[{', '.join(str(axis[k]) for axis, k in zip(axes, index))}]"
        for index in np.ndindex(shape)
    ]


def flatten(joint: Joint, values: Mapping[str, Any]) -> np.ndarray:
    """The latents' own values as one vector."""
    return np.concatenate([np.zeros(0), *[value_for(x, values).ravel() for x in joint.latents]])
