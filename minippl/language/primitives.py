"""The statements that a model is written with."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from minippl.distributions.base import Distribution
from minippl.distributions.parameters import as_shape, check
from minippl.errors import ModelError, user_frame, warn
from minippl.graph import elementwise as ew
from minippl.graph.data import DimLabels, merge_labels, unwrap
from minippl.graph.node import ZERO, Shape, placeholder
from minippl.graph.traced import (
    Traced,
    as_node,
    as_value,
    is_traced,
    is_truth,
    labels_on,
    with_labels,
)
from minippl.language import dims as labelling
from minippl.language.recorder import Recorder, active_recorder
from minippl.language.trace import Deterministic, Factor, Latent, Observed, Place
from minippl.limits import check_memory


@contextmanager
def _statement(primitive: str, name: Any) -> Iterator[tuple[Recorder, Place]]:
    """Checks the name, and puts it in front of any error."""
    recorder = active_recorder(primitive)
    if not isinstance(name, str) or not name:
        raise ModelError(f"The first argument of mp.{primitive} is a name, not {name!r}.")
    if name in recorder.sites:
        raise ModelError(
            f"The name {name!r} is used twice; the first time was at "
            f'{recorder.sites[name].line}\nIn a loop, write f"{name}_{{i}}", or use shape=.'
        )
    if name in labelling.RESERVED or name in recorder.coords:
        raise ModelError(f"{name!r} is the name of a dimension. Call the variable something else.")
    try:
        with np.errstate(all="ignore"):
            yield recorder, user_frame()[:2]
    except (ModelError, MemoryError) as error:
        raise ModelError(f"In {name!r}: {error}") from None


def _check_distribution(dist: Any) -> None:
    if not isinstance(dist, Distribution):
        raise ModelError(
            f"The second argument must be one of minippl's distributions, with its parameters, "
            f"such as mp.Normal(0, 1), not {dist!r}."
        )
    dist.validate()


def _shape(shape: Any, coords: Any, dist: Distribution) -> Shape:
    if shape is not None:
        return as_shape(shape, "The shape")
    return dist.shape if coords is None else labelling.shape_of(coords)


def sample(name: str, dist: Distribution, shape: Any = None, dims: Any = None) -> Any:
    """Declare a latent variable with the prior `dist`, and return its value.

    `shape` is the whole shape of the value, and may be 0. ``dims={"school": labels}`` gives the
    shape and the labels at once.
    """
    with _statement("sample", name) as (recorder, place):
        _check_distribution(dist)
        coords = None if dims is None else labelling.read_dims(dims, recorder)
        whole = _shape(shape, coords, dist)
        check_memory(4 * 8 * math.prod(whole), f"A variable of shape {whole}")
        if coords is not None:
            labelling.attach(recorder, name, coords, whole)
        labels = _dim_labels(coords)
        dist.check_labels(labels)
        site = Latent.of(name, placeholder(whole, name), place, dist.with_shape(whole))
        _ = site.free  # now, so that any error has the user's line
        recorder.add(site)
    return Traced(site.value, labels)


def _dim_labels(coords: Any) -> Any:
    return coords and tuple(DimLabels.of(labels) for labels in coords.values())


def observe(name: str, dist: Distribution, data: Any, dims: Any = None) -> Any:
    """Add the likelihood of `data` under `dist`, and return the data.

    The distribution's shape must broadcast to that of the data, never the other way. Missing
    values are refused. With ``data=None`` the site serves prediction only.
    """
    with _statement("observe", name) as (recorder, place):
        _check_distribution(dist)
        coords = None if dims is None else labelling.read_dims(dims, recorder)
        if data is None:
            value = placeholder(_shape(None, coords, dist), name)
        else:
            given, data = data, as_value(data, "The data")
            value = as_node(data)
        if coords is not None:
            labelling.attach(recorder, name, coords, value.shape)
        dist = dist.with_shape(value.shape)
        dist.check_labels(merge_labels(labels_on(data), _dim_labels(coords)))
        if data is None:
            recorder.add(
                Observed(name, value, place, distribution=dist, log_density=ZERO, has_data=False)
            )
            return Traced(value)
        _check_data(name, data if value.value is None else value.value)
        # Within a Python branch, data outside the support rule out that branch alone.
        if value.value is not None and not recorder.branches:
            check(f"Under {dist.family}, the data", value.value, dist.support)
        site = Observed.of(name, value, place, dist)
        recorder.add(site if value.value is not None else _as_factor(site))
    return _handed_back(data, given)


def _as_factor(site: Observed) -> Factor:
    return Factor(
        site.name, site.value, site.place, log_density=site.log_density, conditions=site.conditions
    )


def _check_data(name: str, data: Any) -> None:
    if is_traced(data):
        node = data.node
        if node.op not in (ew.add, ew.subtract) or all(arg.value is None for arg in node.args):
            warn(
                f"The data of {name!r} depend on a latent variable. No Jacobian is added for "
                "that, and nothing is predicted. If you mean it, write "
                f"mp.factor({name!r}, dist.log_prob(value))."
            )
    elif np.isnan(data).any():
        places = np.argwhere(np.isnan(data))
        first = f" at position {places[0][0] if data.ndim == 1 else tuple(places[0].tolist())}"
        raise ModelError(
            f"The data have a missing value (NaN or masked){first if data.ndim else ''}"
            f"{f', and {len(places) - 1} more' if len(places) > 1 else ''}. Nothing is dropped for "
            "you: with keep = ~np.isnan(y), observe y[keep] under the parameters at [keep]."
        )


def deterministic(name: str, value: Any, dims: Any = None) -> Any:
    """Record a derived value, so that fits and predictions have it, and return it."""
    with _statement("deterministic", name) as (recorder, place):
        given, value = value, as_value(value, "The value")
        if dims is not None:
            coords = labelling.read_dims(dims, recorder)
            labelling.attach(recorder, name, coords, value.shape)
            merge_labels(labels_on(value), _dim_labels(coords))
        if is_traced(value):
            # The mark tells the uses of this variable from equal expressions, for `Model.graph`.
            value = Traced(ew.named(value.node, name), value.labels, value.boolean)
        recorder.add(Deterministic(name, as_node(value), place))
    return _handed_back(value, given)


def _handed_back(value: Any, given: Any) -> Any:
    """A copy of `value` that keeps the labels of `given`, and its type, so that it can index."""
    if is_traced(value):
        return value.copy()
    dtype = unwrap(given).dtype
    return with_labels(
        value.astype(bool if dtype.kind == "b" else int if dtype.kind in "iu" else float),
        labels_on(given),
    )


def factor(name: str, log_weight: Any, prior: bool = False) -> None:
    """Add the sum of `log_weight` to the log likelihood.

    With ``prior=True`` it is part of the prior instead, which evidence then renormalises.
    """
    with _statement("factor", name) as (recorder, place):
        node = as_node(log_weight, "The log weight")
        if is_truth(log_weight) and node.size:
            raise ModelError(
                "A factor is a log weight, not a condition. To impose one, write "
                "np.where(condition, 0, -np.inf)."
            )
        # Within a Python branch, -inf rules out that branch alone.
        least = -math.inf if recorder.branches else -sys.float_info.max
        if node.value is not None and not np.all((least <= node.value) & (node.value < math.inf)):
            raise ModelError(f"The log weight is {node.value.sum()} whatever the latents are.")
        recorder.add(Factor(name, node, place, log_density=node, in_prior=bool(prior)))
