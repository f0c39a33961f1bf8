"""Binding a fit's draws to the latents of a model, for predictions and log likelihoods alike."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.distributions.process import Past, Series
from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.graph.node import topological
from minippl.language.processes import anchor_name, processes_inside
from minippl.language.structure import parameter_labels
from minippl.language.trace import Factor, Imputed, Latent, Observed, Stochastic, Trace
from minippl.results.description import Description, Draws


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


class Partial(NamedTuple):
    """Draws of one variable, along axis 0. The elements marked `missing` are still to be drawn.

    Those of a process are drawn given its `history`.
    """

    values: np.ndarray
    missing: np.ndarray | None = None
    history: History | None = None

    @classmethod
    def following(cls, history: History, count: int) -> Partial:
        """A process of which all is drawn given its history."""
        return cls(np.zeros((count, 0)), np.ones((), bool), history)

    @classmethod
    def stacked(cls, parts: Sequence[Partial]) -> Partial:
        """The draws of several, which differ in nothing else."""
        whole = parts[0]._replace(values=np.concatenate([part.values for part in parts]))
        if whole.history is None:
            return whole
        histories = [part.history.drawn for part in parts if part.history]
        drawn = {key: np.concatenate([x[key] for x in histories]) for key in whole.history.drawn}
        return whole._replace(history=whole.history._replace(drawn=drawn))

    def completed(self, drawn: np.ndarray) -> np.ndarray:
        if self.history is not None:
            return drawn
        return self.values if self.missing is None else np.where(self.missing, drawn, self.values)

    def rows(self, part: slice) -> Partial:
        return Partial(self.values[part], self.missing, self.history and self.history.rows(part))

    def row(self, k: int) -> Partial:
        return self.rows(slice(k, k + 1))


@dataclass(frozen=True)
class Binding:
    """What a fit knows of each latent of a model, with its chains laid end to end."""

    #: The numbers of chains and of draws.
    shape: tuple[int, ...]
    given: dict[str, Partial]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def by_chain(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: x.reshape(self.shape + x.shape[1:]) for name, x in arrays.items()}

    def knows_nothing_of(self, name: str) -> bool:
        if name not in self.given:
            return True
        _, missing, history = self.given[name]
        return history is None and missing is not None and bool(missing.all())


def bind(trace: Trace, draws: Draws, fitted: Description, renewed: Collection[str] = ()) -> Binding:
    """Match latents by name and their elements by label. Those in `renewed` get no draws."""
    of_other_data = [x.name for x in trace.of(Imputed) if not _has_fitted_data(x, trace, fitted)]
    renewed = [*renewed, *of_other_data]
    shared = [site for site in trace.latents if site.name in draws]
    if trace.latents and fitted.latents and not shared:
        raise ModelError(
            f"The fit has the variables {list(fitted.latents)}, and {trace.name} has none of them. "
            "Use the model that was fitted, called with the new data."
        )
    binding = Binding(next(iter(draws.values())).shape[:2] if draws else (1, 1), {})
    for site in shared:
        if site.name not in renewed:
            values = np.asarray(draws[site.name], float)
            rows = values.reshape(binding.count, *values.shape[2:])
            binding.given[site.name] = _given(site, trace, rows, draws, fitted)
    _refuse_new_elements_of_prior_factors(trace, binding)
    expected = [x for x in trace.latents if x.value.size and not isinstance(x, Imputed)]
    if absent := [x.name for x in expected if x.name not in draws]:
        warn(f"The fit has no {absent}. They were drawn from the prior, given the rest.")
    return binding


def _has_fitted_data(gaps: Imputed, trace: Trace, fitted: Description) -> bool:
    """Whether these are the very gaps that were fitted, and not those of other rows."""
    name = gaps.data_name
    old, new = fitted.observed.get(name), trace.sites[name].value.value
    shared = set(trace.dims.get(name, ())) & fitted.coords.keys()
    same_rows = all(labelling.are_same(fitted.coords[dim], trace.coords[dim]) for dim in shared)
    site = trace.sites[name]
    if isinstance(site, Observed) and site.limits is not None and name in fitted.censored:
        old, new = fitted.censored[name], np.stack(site.limits)
    return old is not None and same_rows and np.array_equal(old, new, equal_nan=True)


def _given(
    site: Latent, trace: Trace, values: np.ndarray, draws: Draws, fitted: Description
) -> Partial:
    if has_moved(site, trace, fitted):
        history = history_at_inputs(site, trace, {"values": values}, draws, fitted)
        return Partial.following(history, len(values))
    found = matched(site, trace, values, fitted)
    if not isinstance(site.distribution, Series) or found.missing is None:
        return found
    known = np.where(found.missing, np.nan, found.values)
    return Partial.following(History({}, {"values": known}, observed=False), len(values))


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
    dims = trace.dims.get(site.name, ())
    return not all(_remembered_alike(key, trace, fitted) for key in keys) or not all(
        dim in fitted.coords and labelling.are_same(fitted.coords[dim], trace.coords[dim])
        for dim in dims
    )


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
            own, missing, _ = matched(
                site, trace, np.broadcast_to(own, (len(rows), *shape)), fitted
            )
            if missing is not None:
                own = np.where(missing, np.nan if key == "values" else 1.0, own)
        if len(rows) > 1:
            history.drawn[key] = own
        else:
            history.fixed[key] = rows[0] if key == "inputs" else own[0]
    return history


def matched(site: Stochastic, trace: Trace, values: np.ndarray, fitted: Description) -> Partial:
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
    return Partial(values, np.broadcast_to(missing, values.shape[1:]) if missing.any() else None)


def _check_joined(
    site: Stochastic, trace: Trace, axis: int, places: np.ndarray, length: int, is_time: bool
) -> None:
    """Refuse new labels on an axis whose elements depend on one another, but for later times."""
    dim, goes_on = trace.dims[site.name][axis], np.array_equal(places[:length], np.arange(length))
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


def factors_on_new_elements(trace: Trace, binding: Binding) -> list[tuple[Factor, Latent]]:
    """What a fit does not have is drawn from its distribution alone, which knows no factor."""
    given = binding.given
    new = {
        site.value: site
        for site in trace.latents
        if site.name not in given or given[site.name].missing is not None
    }
    found = []
    for factor in trace.of(Factor) if new else ():
        used = [new[node] for node in topological([factor.log_density]) if node in new]
        found += [(factor, site) for site in used[:1]]
    return found


def _refuse_new_elements_of_prior_factors(trace: Trace, binding: Binding) -> None:
    for factor, site in factors_on_new_elements(trace, binding):
        if factor.in_prior:
            raise ModelError(
                f"{site.name!r} has elements that were not fitted, and its prior includes the "
                f"factor {factor.name!r}, so they cannot be drawn afterwards. Include the new "
                f"labels when you fit.\n  at {factor.line}"
            )
