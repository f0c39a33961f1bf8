"""The data that the predictions of an observed process are conditional on."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.partial import with_gaps_filled
from minippl.distributions.process import Process, Series
from minippl.errors import ModelError, warn
from minippl.graph import is_traced
from minippl.language.bind import Partial
from minippl.language.matching import History, has_moved, history_at_inputs, matched
from minippl.language.processes import anchor_name
from minippl.language.trace import Imputed, Observed, Trace
from minippl.results.description import Description, Draws


def observed_pasts(trace: Trace, draws: Draws, fitted: Description) -> dict[str, Partial]:
    """For each observed process, what its predictions are given, if anything."""
    found = {}
    for site, data in _fitted_data(trace, draws, fitted):
        if isinstance(site.distribution, Series):
            history = _of_series(site, trace, data, fitted)
        else:
            history = history_at_inputs(site, trace, {"values": data}, draws, fitted)
        if history is not None:
            found[site.name] = Partial.following(history, _count(draws))
    return found


def held_out_pasts(trace: Trace, draws: Draws, fitted: Description) -> dict[str, Partial]:
    """The fitted data of each Gaussian process that now has other data to score."""
    found = {}
    for site, data in _fitted_data(trace, draws, fitted):
        dist = site.distribution
        if not (isinstance(dist, GaussianProcess) and site.has_data):
            continue
        is_fixed = not is_traced(list(dist.anchors().values()))
        is_same = np.array_equal(site.value.value, fitted.observed[site.name], equal_nan=True)
        if not is_same or (is_fixed and has_moved(site, trace, fitted)):
            history = history_at_inputs(site, trace, {"values": data}, draws, fitted)
            found[site.name] = Partial.following(history, _count(draws))
    return found


def _count(draws: Draws) -> int:
    return math.prod(next(iter(draws.values())).shape[:2]) if draws else 1


def _fitted_data(
    trace: Trace, draws: Draws, fitted: Description
) -> Iterator[tuple[Observed, np.ndarray]]:
    """Each observed process with its fitted data: one row, or one for each draw of their gaps."""
    for site in trace.of(Observed):
        # Release 0.1.0 kept no inputs, and its fits predict a process as they did then.
        inputs = anchor_name(site.name, "inputs")
        is_placed = isinstance(site.distribution, Series) or inputs in (*fitted.remembered, *draws)
        if isinstance(site.distribution, Process) and is_placed and site.name in fitted.observed:
            data, name = np.asarray(fitted.observed[site.name], float), site.name + Imputed.SUFFIX
            if name in draws and draws[name].size:
                gaps = draws[name].reshape(_count(draws), -1)
                yield site, with_gaps_filled(data, ~np.isnan(data), gaps)
            else:
                yield site, data[None]


def _of_series(
    site: Observed, trace: Trace, data: np.ndarray, fitted: Description
) -> History | None:
    """The fitted data if the series goes on from them, and its own data if it is another."""
    dist, own = site.distribution, site.value.value
    assert isinstance(dist, Series)
    try:
        values, missing = matched(site, trace, data, fitted)
        was_seen, _ = matched(site, trace, fitted.observed[site.name][None], fitted)
    except ModelError as error:
        if own is None:
            warn(f"{site.name!r} was drawn afresh, without regard to the fitted data. {error}")
        return _of_another_series(site)
    is_new = np.zeros(site.shape, bool) if missing is None else missing
    if own is not None and np.any((np.abs(own - was_seen[0]) > 0) & ~is_new):
        return _of_another_series(site)
    time = len(site.shape) - len(dist.event_shape)
    if dist.hidden is None and not is_new.take(-1, time).all():
        return None  # with nothing hidden and nothing to forecast, a prediction is a new series
    known = np.where(is_new, np.nan, values)
    if len(known) == 1:
        return History({"values": known[0]}, {}, observed=True)
    return History({}, {"values": known}, observed=True)


def _of_another_series(site: Observed) -> History | None:
    own = site.value.value
    if own is None:
        return None
    if np.unique(own[~np.isnan(own)]).size == 1 < own.size:
        warn(
            f"The data of {site.name!r} are one number throughout, and are taken for another "
            "series than the fitted one. To forecast that one, pass None for the data."
        )
    assert isinstance(site.distribution, Series)
    return History({"values": own}, {}, observed=True) if site.distribution.hidden else None
