"""A fit as ArviZ's groups of labelled arrays, for ArviZ itself and for files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from minippl.results.contents import FitContents
from minippl.results.description import Description, Draws

#: A pointwise log likelihood with more values than this (400 MB) is left out unless asked for.
MOST_POINTWISE = 50_000_000
#: The same for a file (40 MB), which would otherwise be many times the size of its draws.
MOST_SAVED_POINTWISE = 5_000_000
LEFT_OUT = (
    "The pointwise log likelihood was too large to be saved by default. Pass model= to loo, "
    "log_likelihood or to_arviz, or save the original fit with log_likelihood=True."
)
SAMPLE_DIMS = ("chain", "draw")


@dataclass
class Group:
    """Arrays with a name for each axis, and labels for some of those names."""

    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    coords: dict[str, np.ndarray] = field(default_factory=dict)


def labelled(
    arrays: Mapping[str, np.ndarray], description: Description, leading: tuple[str, ...]
) -> Group:
    """A group whose arrays all begin with the axes `leading`."""
    group = Group()
    taken = {*arrays, *leading}
    for name, values in arrays.items():
        given = description.dims.get(name, ())
        dims: list[str] = [_unused(dim, set(arrays)) for dim in leading]
        group.coords.update({dim: np.arange(size) for dim, size in zip(dims, np.shape(values))})
        for axis, size in enumerate(np.shape(values)[len(leading) :]):
            dim = given[axis] if axis < len(given) else f"{name}_dim_{axis}"
            labels = description.coords.get(dim)
            if labels is None or len(labels) != size:
                dim, labels = f"{name}_dim_{axis}", np.arange(size)
            # xarray would take a variable that is named like a dimension for its labels.
            dims.append(_unused(dim, taken | set(dims)))
            group.coords[dims[-1]] = np.asarray(labels)
        group.arrays[name] = tuple(dims), np.asarray(values)
    return group


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def fit_groups(fit: FitContents, pointwise: Draws) -> dict[str, Group]:
    """The groups that ArviZ knows. Empty ones are left out, but for the posterior."""
    description = fit.description
    groups = {"posterior": labelled(fit.draws, description, SAMPLE_DIMS)}
    if fit.stats:
        groups["sample_stats"] = labelled(fit.stats, Description(), SAMPLE_DIMS)
    if description.observed:
        groups["observed_data"] = labelled(description.observed, description, ())
    if pointwise:
        groups["log_likelihood"] = labelled(pointwise, description, SAMPLE_DIMS)
    return groups


def with_predictions(
    fit: FitContents, pointwise: Draws, predictive: Mapping[str, Draws]
) -> dict[str, Group]:
    """`fit_groups`, and further groups of draws. All leave out the gaps in the data.

    A gap has no term of the log likelihood, and ArviZ pairs these groups element by element.
    """
    found = fit_groups(fit, pointwise)
    present = _present_elements(fit.description, pointwise)
    described = _along_present_elements(fit.description, present)

    def group(arrays: Draws, leading: tuple[str, ...]) -> Group:
        kept = {name: x[..., present[name]] if name in present else x for name, x in arrays.items()}
        return labelled(kept, described, leading)

    if present:
        found["observed_data"] = group(fit.description.observed, ())
        found["log_likelihood"] = labelled(pointwise, described, SAMPLE_DIMS)
    return found | {name: group(x, SAMPLE_DIMS) for name, x in predictive.items() if x}


def _present_elements(description: Description, pointwise: Draws) -> dict[str, np.ndarray]:
    """For data with gaps and a term for each other element, a mask of those."""
    masks = {name: ~np.isnan(description.recorded(name)) for name in description.observed}
    return {
        name: mask
        for name, mask in masks.items()
        if not mask.all() and name in pointwise and pointwise[name].shape[2:] == (mask.sum(),)
    }


def _along_present_elements(description: Description, present: Draws) -> Description:
    """Each of these variables on one axis of its own, labelled by the elements that remain."""
    dims, coords = dict(description.dims), dict(description.coords)
    for name, mask in present.items():
        own = dims.get(name, ())
        labels = coords[own[0]] if len(own) == mask.ndim == 1 else np.arange(mask.size)
        dims[name] = (f"{name}_observed",)
        coords[f"{name}_observed"] = labels[mask.ravel()]
    return replace(description, dims=dims, coords=coords)


def attributes(fit: FitContents) -> dict[str, str | int]:
    """What a reader of the posterior group should know, should it travel alone."""
    return {
        "inference_library": "minippl",
        "inference_method": fit.method,
        "complete": int(fit.complete),
        "warnings": "\n".join(fit.warnings),
    }


def has_data_tree() -> bool:
    """Whether the installed ArviZ is 1.x, whose container is xarray's ``DataTree``."""
    from importlib.metadata import version

    return not version("arviz").startswith("0.")


def container(groups: Mapping[str, Group], attrs: Mapping[str, str | int] | None = None) -> Any:
    """Both of ArviZ's containers are made of xarray datasets, so neither `from_dict` is needed."""
    import xarray

    datasets: dict[str, Any] = {
        name: xarray.Dataset(group.arrays, group.coords, attrs) for name, group in groups.items()
    }
    if has_data_tree():
        return xarray.DataTree.from_dict({k: _without_slashes(x) for k, x in datasets.items()})
    import arviz

    return arviz.InferenceData(**datasets)


def _without_slashes(dataset: Any) -> Any:
    """A ``DataTree`` reads a slash as a path, so it gets the percent code that it has in a file."""
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: name.replace("/", "%2F") for name in names if "/" in name})
