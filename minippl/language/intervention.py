"""Setting a variable by intervention: its statement gives a fixed value, whatever its causes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.arrays import Value
from minippl.errors import ModelError
from minippl.graph.axes import merge_labels
from minippl.graph.node import constant
from minippl.graph.traced import as_value, labels_on, with_labels
from minippl.language import points
from minippl.language.recorder import active_recorder
from minippl.language.trace import Deterministic, Hidden, Latent, Site

Statement = TypeVar("Statement", bound=Callable[..., Value])


def open_to_intervention(statement: Statement) -> Statement:
    """A statement that gives way to ``do=``. It runs first, which settles its shape and labels."""

    @functools.wraps(statement)
    def run(name: str, *args: object, **kwargs: object) -> Value:
        natural = statement(name, *args, **kwargs)
        recorder = active_recorder(statement.__name__)
        if name not in recorder.setting.do:
            return natural
        site = recorder.sites[name]
        value = _value_for(site, recorder.setting.do[name], natural)
        recorder.sites[name] = Deterministic(name, constant(value.copy()), site.place)
        for other in list(recorder.sites.values()):
            if isinstance(other, Hidden) and other.observed == name:
                del recorder.sites[other.name]
        return with_labels(points.typed(site, value), labels_on(natural))

    return cast(Statement, run)


def _value_for(site: Site, given: ArrayLike, natural: Value) -> np.ndarray:
    if isinstance(site, Latent):
        value = points.value_for(site, {site.name: given})
    else:
        value = as_value(given, f"The value of {site.name!r}")
        if value.shape not in ((), site.shape):
            raise ModelError(f"{site.name!r} has the shape {site.shape}, not {value.shape}.")
        merge_labels(labels_on(value), labels_on(natural))
    if np.isnan(value).any():
        raise ModelError(f"do= gives {site.name!r} a missing value.")
    return np.array(np.broadcast_to(value, site.shape), float)
