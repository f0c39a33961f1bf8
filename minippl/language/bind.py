"""Binding a fit's draws to the latents of a model, for predictions and log likelihoods alike."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.distributions.process import Series
from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.graph.node import topological
from minippl.language.matching import (
    History,
    has_moved,
    has_other_inputs,
    history_at_inputs,
    matched,
)
from minippl.language.trace import Factor, Imputed, Latent, Observed, Trace
from minippl.results.description import Description, Draws


class Partial(NamedTuple):
    """Draws of one variable, along axis 0. The elements marked `missing` are still to be drawn.

    Those of a process are drawn given its `history`.
    """

    values: np.ndarray
    missing: np.ndarray | None = None
    history: History | None = None

    @classmethod
    def following(cls, history: History, count: int, has_new_elements: bool = True) -> Partial:
        """A process of which all is drawn given its history."""
        return cls(np.zeros((count, 0)), np.array(has_new_elements), history)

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
        is_new = values.shape[1:] != site.shape or has_other_inputs(site, trace, fitted)
        return Partial.following(history, len(values), is_new)
    found = matched(site, trace, values, fitted)
    if not isinstance(site.distribution, Series) or found.missing is None:
        return Partial(*found)
    known = np.where(found.missing, np.nan, found.values)
    return Partial.following(History({}, {"values": known}, observed=False), len(values))


def factors_on_new_elements(trace: Trace, binding: Binding) -> list[tuple[Factor, Latent]]:
    """What a fit does not have is drawn from its distribution alone, which knows no factor."""
    given = binding.given
    new = {
        site.value: site
        for site in trace.latents
        if site.name not in given or np.any(given[site.name].missing)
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
