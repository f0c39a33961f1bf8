"""Noticing when a fit's draws meet other data in a way that was probably not meant."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from minippl.distributions.gaussian_process import GaussianProcess
from minippl.errors import warn
from minippl.graph import is_traced
from minippl.graph import labels as labelling
from minippl.graph.node import everything
from minippl.language.pointwise import has_one_term_each
from minippl.language.trace import Latent, Observed, Trace
from minippl.results.description import Description
from minippl.results.text import listing

#: So few coefficients may be as many as the rows by chance, so their use is looked into.
_MOST_BY_CHANCE = 10
_expects_new_labels = ContextVar("minippl_expects_new_labels", default=False)


@contextmanager
def expecting_new_labels() -> Iterator[None]:
    """For whoever holds groups out on purpose."""
    token = _expects_new_labels.set(True)
    try:
        yield
    finally:
        _expects_new_labels.reset(token)


def has_labels(name: str, model: Description | Trace) -> bool:
    """Whether a variable has labels that do more than count its elements."""
    return not all(_counts(model.coords[dim]) for dim in model.dims.get(name, ()))


def _counts(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "i" and bool(np.all(labels == np.arange(len(labels))))


def _one_for_each_row(trace: Trace) -> Iterator[tuple[Latent, Observed]]:
    """Each latent that is as long as some observations that depend on it."""
    by_length: dict[int, list[Latent]] = {}
    for latent in trace.latents:
        by_length.setdefault(latent.shape[0] if latent.shape else -1, []).append(latent)
    for site in trace.of(Observed):
        if site.shape and site.log_density.shape and site.shape[0] in by_length:
            used = set(everything(site.parameters()))
            yield from ((x, site) for x in by_length[site.shape[0]] if x.value in used)


def tied_to_rows(trace: Trace) -> dict[str, tuple[str, int]]:
    """For each latent that only position ties to rows: their name, and a checksum of them."""
    return {
        latent.name: (site.name, _checksum(site, site.shape[0]))
        for latent, site in _one_for_each_row(trace)
        if not isinstance(latent.distribution, GaussianProcess)  # its inputs tell rows apart
        if site.shape[0] > 1 and not has_labels(latent.name, trace)
        if site.shape[0] > _MOST_BY_CHANCE or has_one_term_each(latent.value, site)
        if trace.indexed.keys().isdisjoint(trace.dims.get(latent.name, ()))
    }


def _checksum(site: Observed, rows: int) -> int:
    """Of the first `rows` of the predictors, in single precision to be the same on any machine."""
    arrays = [node.value for node in everything(site.parameters()) if node.value is not None]
    arrays += [np.asarray(x) for _, x, _ in site.distribution.given() if not is_traced(x)]
    columns = [x[:rows] for x in arrays if x.shape[:1] == site.shape[:1]]
    with np.errstate(over="ignore"):
        varying = [x.astype(np.float32, order="C") for x in columns if np.any(x != x[:1])]
    return sum({zlib.crc32(x) for x in varying})


def warn_of_other_rows(trace: Trace, fitted: Description, given: list[str]) -> None:
    """Of the latents that are `given` draws, those that were fitted to rows other than these."""
    for name, (observed, checksum) in fitted.tied_to_rows.items():
        site, old = trace.sites.get(observed), fitted.observed[observed]
        if name not in given or not isinstance(site, Observed) or not site.shape:
            continue
        data = site.value.value[: len(old)] if site.has_data else old
        if _checksum(site, len(old)) != checksum or not np.array_equal(data, old, equal_nan=True):
            warn(
                f"{name!r} has one element for each row of {observed!r}, and no labels to tell "
                "rows apart, so these rows get the draws of the fitted rows in the same places. "
                "If they are other rows, give it dims={'row': identifiers} with identifiers that "
                "differ from table to table."
            )


def warn_if_all_are_new(trace: Trace, fitted: Description) -> None:
    """Groups of which the fit knows none are more often misnamed than meant."""
    if _expects_new_labels.get():
        return
    of_rows = {
        fitted.dims[name][0]
        for name in fitted.latents
        if fitted.dims.get(name) and _is_as_long_as_the_data(fitted.dims[name][0], fitted)
    }
    of_rows |= {  # the points of a process are matched by their inputs
        trace.dims[site.name][-1]
        for site in trace.latents
        if isinstance(site.distribution, GaussianProcess) and site.name in trace.dims
    }
    for dim in dict.fromkeys(x for site in trace.latents for x in trace.dims.get(site.name, ())):
        labels, old = trace.coords[dim][trace.indexed.get(dim, ...)], fitted.coords.get(dim, ())
        if dim in of_rows or not len(labels) or not len(old):
            continue
        are_times = all(kind[0].startswith("date") for kind in labelling.kinds(labels))
        # Times are forecast, and a label that is nearly a fitted one has its own warning.
        if are_times or labelling.lookalike(labels, np.asarray(old)):
            continue
        if (labelling.positions(labels, np.asarray(old)) < 0).all():
            warn(
                f"Every label of {dim!r} is new: the fit has {listing(map(labelling.shown, old))}, "
                f"and these data have {listing(map(labelling.shown, labels))}. Their elements are "
                "drawn as for groups that were never seen."
            )


def advice_on_values_for_groups(dim: str) -> str:
    """The way out for a predictor that has a value for each group, and not for each row."""
    return (
        f"With a fit, mp.index gives {dim!r} all the fitted labels and then the new ones. If the "
        f"model has an array with a value for each {dim}, declare dims={{{dim!r}: its labels}} "
        "before mp.index."
    )


def warn_of_values_for_groups(trace: Trace, relabelled: list[str]) -> None:
    """Data as long as a dimension whose new labels come last, and not in their own places."""
    row_counts = {site.shape[:1] for site in trace.of(Observed)}
    for dim in relabelled:
        length = trace.coords[dim].shape
        # Had the data fewer labels, an array for their groups would be too short, and be refused.
        if length in row_counts or trace.indexed[dim].shape != length:
            continue
        arrays = [node.value for node in everything(trace.expressions()) if node.value is not None]
        if any(x.shape[:1] == length and np.any(x != x[:1]) for x in arrays):
            warn(
                f"An array of {length[0]} values is paired with {dim!r} by position, and its order "
                f"may be another. {advice_on_values_for_groups(dim)}"
            )


def _is_as_long_as_the_data(dim: str, fitted: Description) -> bool:
    return any(np.shape(x)[:1] == fitted.coords[dim].shape for x in fitted.observed.values())
