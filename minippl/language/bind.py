"""Binding a fit's draws to the latents of a model, for predictions and log likelihoods alike."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.graph.node import topological
from minippl.language.structure import parameter_labels
from minippl.language.trace import Factor, Imputed, Latent, Observed, Trace
from minippl.results.description import Description, Draws


class Partial(NamedTuple):
    """Draws of one latent, along axis 0. The elements marked `missing` are still to be drawn."""

    values: np.ndarray
    missing: np.ndarray | None = None

    def completed(self, drawn: np.ndarray) -> np.ndarray:
        return self.values if self.missing is None else np.where(self.missing, drawn, self.values)

    def row(self, k: int) -> Partial:
        return Partial(self.values[k : k + 1], self.missing)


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
        missing = self.given[name].missing
        return missing is not None and bool(missing.all())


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
            binding.given[site.name] = _matched(site, trace, rows, fitted)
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


def _matched(site: Latent, trace: Trace, values: np.ndarray, fitted: Description) -> Partial:
    old, new = fitted.dims.get(site.name), trace.dims.get(site.name)
    if not old or not new:
        _check_same_elements(site, trace, values.shape[1:], fitted)
        return Partial(values)
    if sorted(old) != sorted(new):
        raise ModelError(f"{site.name!r} was fitted with the dimensions {old} and now has {new}.")

    values = values.transpose(0, *[1 + old.index(dim) for dim in new])
    missing, joined = np.zeros(site.shape, bool), len(site.distribution.event_shape)
    for axis, dim in enumerate(new):
        places = _places(dim, np.asarray(fitted.coords[dim]), trace.coords[dim])
        is_new = places < 0
        if is_new.any() and axis >= len(new) - joined:
            raise ModelError(
                f"{dim!r} has the new label {labelling.shown(trace.coords[dim][is_new][0])}, but "
                f"along it the elements of {site.name!r} are drawn jointly, from "
                f"{site.distribution.family}. Include the new labels when you fit."
            )
        padded = np.insert(values, values.shape[axis + 1], 0.0, axis + 1)
        values = padded.take(places, axis + 1)
        missing |= is_new.reshape((-1,) + (1,) * (len(new) - axis - 1))
    return Partial(values, missing if missing.any() else None)


def _check_same_elements(
    site: Latent, trace: Trace, shape: tuple[int, ...], fitted: Description
) -> None:
    """Without `dims` on both sides, elements can only be taken in their order."""
    remedy = f"Give it dims={{name: labels}} in both.\n  at {site.line}"
    if shape != site.shape:
        raise ModelError(
            f"{site.name!r} was fitted with the shape {shape} and now has {site.shape}, so there "
            f"is no telling which elements are the same. {remedy}"
        )
    for key, labels in parameter_labels(site, trace).items():
        if key in fitted.coords and not labelling.are_same(fitted.coords[key], labels):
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
