"""The statements that a model is written with."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.parameters import as_shape
from minippl.errors import ModelError, user_frame, warn
from minippl.graph import elementwise as ew
from minippl.graph.axes import merge_labels
from minippl.graph.data import unwrap
from minippl.graph.node import ZERO, placeholder
from minippl.graph.traced import (
    Traced,
    as_node,
    as_value,
    is_traced,
    is_truth,
    labels_on,
    with_labels,
)
from minippl.language import observations, processes
from minippl.language.data_checks import may_need_jacobian, refuse_missing_observations
from minippl.language.dims import RESERVED, Dims
from minippl.language.intervention import open_to_intervention
from minippl.language.recorder import Recorder, active_recorder
from minippl.language.trace import Deterministic, Factor, Latent, Limits, Observed, Place
from minippl.limits import check_memory

Missing = Literal["refuse", "impute", "drop"]


@contextmanager
def _statement(
    primitive: str, name: str, dims: Dims | None = None
) -> Iterator[tuple[Recorder, Place]]:
    """Checks the name, declares its dimensions, and puts it in front of any error."""
    recorder = active_recorder(primitive)
    if not isinstance(name, str) or not name:
        raise ModelError(f"The first argument of mp.{primitive} is a name, not {name!r}.")
    if name in recorder.sites:
        raise ModelError(
            f"The name {name!r} is used twice; the first time was at "
            f'{recorder.sites[name].line}\nIn a loop, write f"{name}_{{i}}", or use shape=.'
        )
    if name in RESERVED or name in recorder.dimensions.coords:
        raise ModelError(f"{name!r} is the name of a dimension. Call the variable something else.")
    try:
        if dims is not None:
            recorder.dimensions.declare(name, dims)
        with np.errstate(all="ignore"):
            yield recorder, user_frame()[:2]
    except (ModelError, MemoryError) as error:
        raise ModelError(f"In {name!r}: {error}") from None


def _checked(dist: Distribution) -> Distribution:
    if not isinstance(dist, Distribution):
        from minippl.distributions.from_scipy import as_distribution

        dist = as_distribution(dist)
    if not isinstance(dist, Distribution):
        raise ModelError(
            f"The second argument must be one of minippl's distributions, with its parameters, "
            f"such as mp.Normal(0, 1), or a frozen one of SciPy's, not {dist!r}."
        )
    dist.validate()
    return dist


@open_to_intervention
def sample(
    name: str,
    dist: Distribution,
    shape: int | tuple[int, ...] | list[int] | None = None,
    dims: Dims | None = None,
) -> Value:
    """Declare a latent variable with the prior `dist`, and return its value.

    `shape` is the whole shape of the value, and may be 0. ``dims={"school": labels}`` gives the
    shape and the labels at once.
    """
    with _statement("sample", name, dims) as (recorder, place):
        dist = _checked(dist)
        if shape is not None:
            whole = as_shape(shape, "The shape")
        else:
            whole = dist.shape if dims is None else recorder.dimensions.shape_of(name)
        check_memory(4 * 8 * math.prod(whole), f"A variable of shape {whole}")
        labels = recorder.dimensions.labels_of(name, whole)
        dist.check_labels(labels)
        site = processes.declare_latent(recorder, name, place, dist.with_shape(whole))
        labels = labels or dist.value_labels()
        if isinstance(site, Latent):
            site = replace(site, labels=labels) if labels else site
            _ = site.free  # now, so that any error has the user's line
        recorder.add(site)
    return Traced(site.value, labels)


@open_to_intervention
def observe(
    name: str,
    dist: Distribution,
    data: Value,
    dims: Dims | None = None,
    *,
    missing: Missing = "refuse",
) -> Value:
    """Add the likelihood of `data` under `dist`, and return the data.

    The distribution's shape must broadcast to that of the data, never the other way. With
    ``data=None`` the variable is only predicted. Censored data are ``mp.between(low, high)``.
    `dims` labels the axes, as in `sample`.

    `missing` says what to do with gaps. ``"drop"`` leaves them out of the likelihood. ``"impute"``
    also makes them the latent ``"<name>_missing"``, and returns the data with it put in.
    """
    with _statement("observe", name, dims) as (recorder, place):
        dist = _checked(dist)
        if not isinstance(missing, str) or missing not in get_args(Missing):
            raise ModelError(f'missing must be "refuse", "impute" or "drop", not {missing!r}.')
        limits = None
        if isinstance(data, observations.IntervalData):
            limits = Limits(data.low, data.high)
            data = with_labels(np.where(data.low == data.high, data.low, np.nan), data.labels)
        if data is None:
            shape = dist.shape if dims is None else recorder.dimensions.shape_of(name)
            value = placeholder(shape, name)
        else:
            given, data = data, as_value(data, "The data")
            value = as_node(data)
        labels = merge_labels(labels_on(data), recorder.dimensions.labels_of(name, value.shape))
        dist = processes.with_fitted_basis(recorder, name, dist.with_shape(value.shape))
        dist.check_labels(labels)
        if data is None:
            absent = Observed(
                name, value, place, distribution=dist, log_density=ZERO, has_data=False
            )
            recorder.add(absent)
            processes.add_companions(recorder, absent)
            return Traced(value, labels)
        if value.value is None:
            recorder.add(_as_factor(Observed.of(name, value, place, dist)))
            return _handed_back(data, given)
        limits = limits or Limits(value.value, value.value)
        if missing == "refuse":
            refuse_missing_observations(limits.low)
        # Within a Python branch, data outside the support rule out that branch alone.
        if not recorder.branches:
            observations.check_support(dist, limits)
        is_complete = not np.isnan(value.value).any()
        if is_complete:
            site = Observed.of(name, value, place, dist)
        else:
            site = observations.incomplete_site(name, place, dist, limits)
        recorder.add(site)
        if missing == "impute":
            data = _imputed(recorder, site)
        processes.add_companions(recorder, site)
    if is_traced(data):
        return Traced(data.node, labels)
    if missing == "impute" and dist.discrete and np.all(data == np.floor(data)):
        return with_labels(data.astype(int), labels)  # it can index, with gaps or without
    return _handed_back(data, given) if is_complete else with_labels(data.copy(), labels)


def _imputed(recorder: Recorder, site: Observed) -> Value:
    """Declare the gaps of `site` as a latent, and return its data with them put in."""
    gaps, completed = observations.imputed_site(site)
    if gaps.name in recorder.sites or gaps.name in recorder.dimensions.coords:
        raise ModelError(f"Its gaps need the name {gaps.name!r}, which is taken. Rename one.")
    _ = gaps.free  # now, so that any error has the user's line
    recorder.add(gaps)
    return completed


def _as_factor(site: Observed) -> Factor:
    """Data that depend on a latent give a term of the density, but cannot be predicted."""
    if may_need_jacobian(site.value):
        warn(
            f"The data of {site.name!r} depend on a latent variable. No Jacobian is added for "
            "that, and nothing is predicted. If you mean it, write "
            f"mp.factor({site.name!r}, dist.log_prob(value))."
        )
    return Factor(
        site.name, site.value, site.place, log_density=site.log_density, conditions=site.conditions
    )


@open_to_intervention
def deterministic(name: str, value: Value, dims: Dims | None = None) -> Value:
    """Record a derived value, so that fits and predictions have it, and return it.

    `dims` labels its axes, as in `sample`.
    """
    with _statement("deterministic", name, dims) as (recorder, place):
        given, value = value, as_value(value, "The value")
        labels = merge_labels(labels_on(value), recorder.dimensions.labels_of(name, value.shape))
        if is_traced(value):
            # The mark tells the uses of this variable from equal expressions, for `Model.graph`.
            value = Traced(ew.named(value.node, name), labels, value.boolean)
        recorder.add(Deterministic(name, as_node(value), place))
    return _handed_back(value, given)


def _handed_back(value: Value, given: Value) -> Value:
    """A copy of `value` that keeps the labels of `given`, and its type, so that it can index."""
    if is_traced(value):
        return value.copy()
    dtype = unwrap(given).dtype
    return with_labels(
        value.astype(bool if dtype.kind == "b" else int if dtype.kind in "iu" else float),
        labels_on(given),
    )


def factor(name: str, log_weight: Value, prior: bool = False) -> None:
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
