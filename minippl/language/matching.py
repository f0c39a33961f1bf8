"""Where the fitted elements of a variable stand in a model that has other data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.process import Past, Series
from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.language.processes import anchor_name, processes_inside
from minippl.language.structure import parameter_labels
from minippl.language.trace import Latent, Observed, Stochastic, Trace
from minippl.results.description import Description, Draws


class Matched(NamedTuple):
    """Fitted values, along axis 0, and which elements of the variable are not among them."""

    values: np.ndarray
    missing: np.ndarray | None


class History(NamedTuple):
    """The fitted "values" of a process and its anchors. The `drawn` have draws along axis 0."""

    fixed: dict[str, np.ndarray]
    drawn: dict[str, np.ndarray]
    observed: bool

    def rows(self, part: slice) -> History:
        return self._replace(drawn={key: x[part] for key, x in self.drawn.items()})

    def past(self) -> Past:
        known = self.fixed | self.drawn
        return Past(known.pop("values"), known, self.observed)


def has_moved(site: Stochastic, trace: Trace, fitted: Description) -> bool:
    """Whether a process may be at other inputs than the fitted ones, or have other anchors."""
    for k, inner in enumerate(processes_inside(site.distribution)):
        key = anchor_name(site.name, f"inner_inputs_{k}")
        if key in fitted.remembered and not _remembered_alike(key, trace, fitted):
            raise ModelError(
                f"{site.name!r} has other inputs than were fitted, and a {inner.family} inside a "
                f"{site.distribution.family} cannot be predicted there. Sample the process by "
                f"itself, and compute the rest from it.\n  at {site.line}"
            )
    if not isinstance(site.distribution, GaussianProcess):
        return False
    keys = [anchor_name(site.name, key) for key in site.distribution.anchors()]
    same_anchors = all(_remembered_alike(key, trace, fitted) for key in keys)
    same_labels = all(
        dim in fitted.coords and labelling.are_same(fitted.coords[dim], trace.coords[dim])
        for dim in trace.dims.get(site.name, ())
    )
    return not (same_anchors and same_labels)


def has_other_inputs(site: Stochastic, trace: Trace, fitted: Description) -> bool:
    """Whether the inputs of a process are data, and not the fitted ones."""
    key = anchor_name(site.name, "inputs")
    return key in trace.remembered and not _remembered_alike(key, trace, fitted)


def _remembered_alike(key: str, trace: Trace, fitted: Description) -> bool:
    is_in_both = key in trace.remembered and key in fitted.remembered
    return is_in_both and np.array_equal(np.asarray(trace.remembered[key]), fitted.remembered[key])


def history_at_inputs(
    site: Stochastic, trace: Trace, known: dict[str, np.ndarray], draws: Draws, fitted: Description
) -> History:
    """The fitted "values" of a Gaussian process, along axis 0, with the anchors that it had.

    Independent processes are matched by label. One that is new has only gaps.
    """
    shape, batch_ndim = known["values"].shape[1:], len(site.shape) - 1
    history = History({}, {}, isinstance(site, Observed))
    for key in GaussianProcess.ANCHORS:
        name = anchor_name(site.name, key)
        if name in fitted.remembered:
            known[key] = np.asarray(fitted.remembered[name])[None]
        elif name in draws and name not in fitted.latents:
            known[key] = np.reshape(draws[name], (-1, *draws[name].shape[2:]))
    if "inputs" not in known:
        raise ModelError(
            f"{site.name!r} was not fitted as a GaussianProcess, so the fit does not have its "
            f"inputs.\n  at {site.line}"
        )
    for key, rows in known.items():
        axes = batch_ndim + 2 if key == "inputs" else len(shape)
        own = rows.reshape(len(rows), *[1] * (axes + 1 - rows.ndim), *rows.shape[1:])
        if key != "inputs":
            own, missing = matched(site, trace, np.broadcast_to(own, (len(rows), *shape)), fitted)
            if missing is not None:
                own = np.where(missing, np.nan if key == "values" else 1.0, own)
        if len(rows) > 1:
            history.drawn[key] = own
        else:
            history.fixed[key] = rows[0] if key == "inputs" else own[0]
    return history


def matched(site: Stochastic, trace: Trace, values: np.ndarray, fitted: Description) -> Matched:
    """Fitted values, along axis 0, in the places that their elements now have.

    A series may go on for longer. The points of a Gaussian process at other inputs stay as they
    are, since their labels do not say what is near to what.
    """
    old, new = fitted.dims.get(site.name), trace.dims.get(site.name)
    first_joined = len(site.shape) - len(site.distribution.event_shape)
    stays = first_joined if isinstance(site.distribution, GaussianProcess) else None
    time = first_joined if isinstance(site.distribution, Series) else None
    if old and new:
        if stays is not None:
            old = (*old[:-1], new[-1])
        if sorted(old) != sorted(new):
            raise ModelError(
                f"{site.name!r} was fitted with the dimensions {old} and now has {new}."
            )
        values = values.transpose(0, *[1 + old.index(dim) for dim in new])
    else:
        _check_same_elements(site, trace, values.shape[1:], fitted, stays, time)

    missing = np.zeros((), bool)
    for axis, length in enumerate(values.shape[1:]):
        if axis == stays:
            continue
        if old and new:
            places = _places(
                new[axis], np.asarray(fitted.coords[new[axis]]), trace.coords[new[axis]]
            )
            if axis >= first_joined:
                _check_joined(site, trace, axis, places, length, is_time=axis == time)
        else:
            places = np.where(np.arange(site.shape[axis]) < length, np.arange(site.shape[axis]), -1)
        if not np.array_equal(places, np.arange(length)):
            values = np.insert(values, length, 0.0, axis + 1).take(places, axis + 1)
            missing = missing | (places < 0).reshape((-1,) + (1,) * (len(site.shape) - axis - 1))
    return Matched(values, np.broadcast_to(missing, values.shape[1:]) if missing.any() else None)


def _check_joined(
    site: Stochastic, trace: Trace, axis: int, places: np.ndarray, length: int, is_time: bool
) -> None:
    """Refuse new labels on an axis whose elements depend on one another, but for later times."""
    dim, goes_on = trace.dims[site.name][axis], np.array_equal(places[:length], np.arange(length))
    if is_time and goes_on and (early := _out_of_order(trace.coords[dim], length)) is not None:
        raise ModelError(
            f"{site.name!r} is a series along {dim!r}, whose new label {labelling.shown(early)} is "
            "no later than the one before it. Only later times can be added: include the others "
            "when you fit, with gaps for their data."
        )
    if (
        (is_time and goes_on)
        or (isinstance(site, Latent) and (places >= 0).all())
        or (goes_on and len(places) == length)
    ):
        return
    if is_time:
        raise ModelError(
            f"{site.name!r} is a series along {dim!r}. To forecast it, give {dim!r} all of the "
            "fitted labels in their order, followed by the new ones."
        )
    new = trace.coords[dim][places < 0]
    change = f"the new label {labelling.shown(new[0])}" if len(new) else "other labels"
    raise ModelError(
        f"{dim!r} has {change}, but along it the elements of {site.name!r} are drawn jointly, from "
        f"{site.distribution.family}. Include the new labels when you fit."
    )


def _out_of_order(labels: np.ndarray, fitted: int) -> np.generic | None:
    """The first new label that goes back in time, if the labels are rising numbers or dates."""
    if labels.dtype.kind not in "iufM":
        return None
    falls = 1 + np.flatnonzero(labels[1:] <= labels[:-1])
    return labels[falls[0]] if len(falls) and falls[0] >= fitted else None


def _check_same_elements(
    site: Stochastic,
    trace: Trace,
    shape: tuple[int, ...],
    fitted: Description,
    stays: int | None,
    time: int | None,
) -> None:
    """Without `dims` on both sides, elements can only be taken in their order."""
    remedy = f"Give it dims={{name: labels}} in both.\n  at {site.line}"
    changed = [axis for axis, (a, b) in enumerate(zip(shape, site.shape)) if a != b]
    if len(shape) == len(site.shape) and changed == [time] and site.shape < shape:
        raise ModelError(
            f"{site.name!r} is a series that was fitted with the shape {shape} and now has "
            f"{site.shape}. To forecast it, make it as long as the fitted times and the new ones "
            f"together.\n  at {site.line}"
        )
    if len(shape) != len(site.shape) or not set(changed) <= {stays, time}:
        raise ModelError(
            f"{site.name!r} was fitted with the shape {shape} and now has {site.shape}, so there "
            f"is no telling which elements are the same. {remedy}"
        )
    labelled = parameter_labels(site, trace) if isinstance(site, Latent) else {}
    for axis, length in enumerate(shape):
        key = f"{site.name}[{axis}]"
        is_known = axis != stays and key in labelled and key in fitted.coords
        if is_known and not labelling.are_same(fitted.coords[key], labelled[key][:length]):
            raise ModelError(
                f"The parameters of {site.name!r} had other labels when it was fitted, so its "
                f"elements are no longer the same. {remedy}"
            )


def _places(dim: str, fitted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The position of each label among the fitted ones, or -1 for a new one."""
    places = labelling.positions(labels, fitted)
    if (places >= 0).all() or not len(fitted):
        return places
    if (places < 0).all() and labelling.kinds(labels).isdisjoint(labelling.kinds(fitted)):
        return _places_across_kinds(dim, fitted, labels)
    if alike := labelling.lookalike(labels[places < 0], fitted):
        new, old = map(labelling.shown, alike)
        warn(
            f"The label {new} of {dim!r} is taken for a new one, though it looks like the fitted "
            f"{old}. If they are the same, write them alike."
        )
    return places


def _places_across_kinds(dim: str, fitted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    # Release 0.1.0 kept dates that had a zone as plain dates in UTC.
    if fitted.dtype.kind == "M":
        places = labelling.positions(labels, np.datetime_as_string(fitted, "us", "UTC"))
        if (places >= 0).any():
            warn(f"The fitted dates of {dim!r} have no time zone. They were taken to be in UTC.")
            return places
    raise ModelError(
        f"The labels of {dim!r} were like {labelling.shown(fitted[0])} and are now like "
        f"{labelling.shown(labels[0])}, so none would match. Give them the same type."
    )
