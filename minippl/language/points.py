"""Single points: between a flat vector, a dict of values, and words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.base import Distribution
from minippl.distributions.constraints.base import show
from minippl.distributions.parameters import check
from minippl.errors import ModelError, unknown
from minippl.graph import as_value
from minippl.graph import labels as labelling
from minippl.graph.axes import AxisLabels, Labels, axis_name, label_array, labels_of
from minippl.graph.interpreter import Interpreter
from minippl.graph.node import Node
from minippl.language.density import Joint
from minippl.language.trace import Hidden, Latent, Site, Stochastic, Trace

_MOST_VALUES_SHOWN = 12


class PointValues:
    """Values for some latents, and whatever follows from them."""

    def __init__(self, trace: Trace):
        self.values: dict[Node, np.ndarray] = {trace.gate: np.ones(())}
        self._interpreter = Interpreter()

    @classmethod
    def at(cls, joint: Joint, x: np.ndarray) -> PointValues:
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

    def distribution(self, site: Stochastic) -> Distribution:
        """The site's distribution, with numbers for parameters."""
        return site.distribution.rebuilt(lambda traced: self(traced.node))


def describe(joint: Joint, x: np.ndarray) -> str:
    """The latents' values at `x`, on the user's own scale."""
    point, shown = PointValues.at(joint, x), joint.latents[:_MOST_VALUES_SHOWN]
    listed = ", ".join(f"{site.name} = {show(point(site.value))}" for site in shown)
    return (listed or "the only point") + (", ..." if shown != joint.latents else "")


def check_names(trace: Trace, values: Mapping[str, ArrayLike]) -> None:
    """Deterministics are let through, so that a whole draw can be passed."""
    if not isinstance(values, Mapping):
        raise ModelError(f"Values are given as a dict by variable name, not as {values!r}.")
    known = [site.name for site in trace.variables]
    for name in values:
        if name not in known:
            raise unknown("variable", name, [site.name for site in trace.latents])


def value_for(site: Stochastic, values: Mapping[str, ArrayLike]) -> np.ndarray:
    """The entry for a latent. One number stands for all of its elements."""
    if site.name not in values:
        if not site.value.size:
            return site.value.value
        raise ModelError(f"No value was given for {site.name!r}.")
    value = as_value(values[site.name], f"The value of {site.name!r}")
    if isinstance(site, Latent) and value.ndim == len(site.shape):
        value = _by_label(site, value, labels_of(values[site.name]))
    if value.shape not in ((), site.shape):
        raise ModelError(f"{site.name!r} has the shape {site.shape}, not {value.shape}.")
    return np.broadcast_to(value, site.shape)


def _by_label(site: Latent, value: np.ndarray, given: Labels | None) -> np.ndarray:
    """A pandas or xarray value, put in the order of the latent's own labels."""
    if given is None:
        return value
    wanted = site.axis_labels()
    given_names, names = ([axis_name(x) for x in axes] for axes in (given, wanted))
    if None not in names and set(given_names) == set(names):
        order = [given_names.index(name) for name in names]
        value, given = value.transpose(order), tuple(given[k] for k in order)
    for axis, (own, labels) in enumerate(zip(map(label_array, wanted), given)):
        if own is not None and (places := _places(site, own, labels)) is not None:
            value = value.take(places, axis)
    return value


def _places(site: Latent, own: np.ndarray, given: AxisLabels | None) -> np.ndarray | None:
    """Where each of a latent's labels is along an axis of its value, or None to go by position."""
    labels = label_array(given)
    if labels is None:
        is_numbered = given is not None and own.dtype.kind in "iu"
        if is_numbered and set(own.tolist()) == set(range(len(own))) and np.any(np.diff(own) < 0):
            raise ModelError(
                f"The value of {site.name!r} has no index, or one that numbers its elements, and "
                "its labels are the same numbers in another order. Pass a plain array to go by "
                "position, or give the value an index of its own to go by label."
            )
        return None
    if labelling.are_same(own, labels):
        return None
    if labels.dtype.kind == "U":  # the rows of a summary
        rows = [(x, x.removeprefix(f"{site.name}[")) for x in labels.tolist()]
        labels = np.array([x if x == inner else inner.removesuffix("]") for x, inner in rows])
    places = labelling.positions(own, labels)
    if (places < 0).any():
        problem = f"has no entry for the label {labelling.shown(own[places < 0][0])}"
    elif len(np.unique(labels)) < len(labels):
        problem = "repeats a label"
    else:
        return places
    raise ModelError(
        f"The value of {site.name!r} {problem}. Give it the variable's own labels, or pass a "
        "plain array to go by position."
    )


def unconstrain(
    joint: Joint, values: Mapping[str, ArrayLike], fill: np.ndarray | None
) -> np.ndarray:
    check_names(joint.trace, values)
    point, pieces, start = PointValues(joint.trace), [np.zeros(0)], 0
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


def _free_coordinates(site: Latent, dist: Distribution, value: np.ndarray) -> np.ndarray:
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
    is_state = isinstance(site, Hidden) and site.is_discrete
    if not (is_state or (isinstance(site, Stochastic) and site.distribution.discrete)):
        return draws
    whole = np.all((draws == np.floor(draws)) & (np.abs(draws) < 2**62))
    return draws.astype(np.int64) if whole else draws


def element_labels(trace: Trace, site: Latent) -> list[str]:
    """For each unconstrained coordinate of a latent, the element that it sets, such as "z[3]"."""
    shape = site.free.input.shape
    if shape != site.shape or not shape:
        return [site.name] * site.free.input.size
    axes = [trace.coords[dim] for dim in trace.dims.get(site.name, ())] or [*map(np.arange, shape)]
    return [
        f"{site.name}[{', '.join(str(axis[k]) for axis, k in zip(axes, index))}]"
        for index in np.ndindex(shape)
    ]


def flatten(joint: Joint, values: Mapping[str, ArrayLike]) -> np.ndarray:
    """The latents' own values as one vector."""
    return np.concatenate([np.zeros(0), *[value_for(x, values).ravel() for x in joint.latents]])
