"""A result's draws or weighted points as the tables of pandas, GetDist and anesthetic."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.results import elements
from minippl.results.contents import SCORES, EvidenceContents, FitContents

if TYPE_CHECKING:
    import pandas as pd

Result = FitContents | EvidenceContents


class Tables:
    """The methods by which both kinds of result go to other libraries.

    A fit gives its draws, and an evidence its weighted points if it has any.
    """

    def to_pandas(self: Any) -> pd.DataFrame:
        """A row for each draw or point: its elements, `log_lik`, `log_prior` and any `weight`."""
        return _to_pandas(self)

    def to_getdist(self: Any, labels: Mapping[str, str] | None = None, **options: Any) -> Any:
        """GetDist's ``MCSamples``, in which ``theta[2]`` is called ``theta_2``.

        `labels` gives LaTeX by element. It is told the prior's hard edges, to which ``ranges=``
        adds. Other `options` go to GetDist.
        """
        return _to_getdist(self, labels, options)

    def to_anesthetic(self: Any, labels: Mapping[str, str] | None = None) -> Any:
        """anesthetic's weighted ``Samples``, with the log likelihood as ``logL``."""
        return _to_anesthetic(self, labels)


class _Table(NamedTuple):
    """Columns of shape ``(chain, draw)``. Weighted points are one chain."""

    #: By the label of an element.
    columns: dict[str, np.ndarray]
    derived: set[str]
    scores: dict[str, np.ndarray]
    weights: np.ndarray | None


def _table(result: Result) -> _Table:
    fit = result.fit if isinstance(result, EvidenceContents) else result
    draws, weights = fit.draws, None
    scores = {name: fit.stats[name] for name in SCORES if name in fit.stats}
    if isinstance(result, EvidenceContents) and len(result.log_weights):
        draws, weights = {name: x[None] for name, x in result.points.items()}, result.weights
        scores = {name: x[None] for name, x in result.scores.items()}
    if not math.prod(fit.shape):
        raise ModelError("This result has no draws to hand over.")
    parameters = elements.latent_names(draws, fit.description)
    table = _Table({}, set(), scores, weights)
    for name, values in draws.items():
        labels = elements.labels({name: values}, fit.description)
        flat = values.reshape(*values.shape[:2], len(labels))
        table.columns.update(zip(labels, np.moveaxis(flat, 2, 0)))
        table.derived.update(() if name in parameters else labels)
    return table


def _to_pandas(result: Result) -> pd.DataFrame:
    """A variable keeps its name, and a further column of the same name gives way."""
    import pandas as pd

    columns, _, scores, weights = _table(result)
    for name, values in (scores | ({} if weights is None else {"weight": weights[None]})).items():
        while name in columns:
            name += "_"
        columns[name] = values
    chains, draws = next(iter(columns.values())).shape
    index: pd.Index = pd.RangeIndex(draws, name="point")
    if weights is None:
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)


def _to_getdist(
    result: Result, labels: Mapping[str, str] | None, options: Mapping[str, Any]
) -> Any:
    getdist, table = _package("getdist"), _table(result)
    names: list[str] = []
    for label in table.columns:
        name = re.sub(r"\W+", "_", label.removesuffix("]"))
        while name in names:
            name += "_"
        names.append(name)
    given = _checked_labels(labels, table)
    fields = {
        "samples": list(np.stack(list(table.columns.values()), axis=-1).astype(float)),
        "names": [name + "*" * (own in table.derived) for name, own in zip(names, table.columns)],
        # It puts each label between dollar signs itself.
        "labels": [given.get(own, own.replace("_", r"\_")).strip("$") for own in table.columns],
        # Despite its name, this is minus the log posterior.
        "loglikes": list(-np.sum([*table.scores.values()], axis=0)) if table.scores else None,
        "label": result.description.name,
    }
    if table.weights is not None:
        fields |= {"weights": [table.weights], "sampler": "nested"}
    edges = _hard_edges(result)
    ranges = {name: edges[own] for name, own in zip(names, table.columns) if own in edges}
    given_ranges = options.get("ranges") or {}
    if not isinstance(given_ranges, Mapping):
        given_ranges = dict(zip(names, given_ranges))
    return getdist.MCSamples(**fields | dict(options) | {"ranges": ranges | dict(given_ranges)})


def _hard_edges(result: Result) -> dict[str, list[float | None]]:
    """The bounds by element. Without them GetDist smooths mass across an edge."""
    fit = result.fit if isinstance(result, EvidenceContents) else result
    edges = {}
    for name in fit.description.bounds.keys() & fit.draws.keys():
        labels = elements.labels({name: fit.draws[name]}, fit.description)
        for label, ends in zip(labels, fit.description.bounds[name].T.tolist()):
            edges[label] = [end if math.isfinite(end) else None for end in ends]
    return edges


def _to_anesthetic(result: Result, labels: Mapping[str, str] | None) -> Any:
    anesthetic, table = _package("anesthetic"), _table(result)
    given = _checked_labels(labels, table)
    return anesthetic.Samples(
        data=np.column_stack([x.ravel() for x in table.columns.values()]),
        columns=list(table.columns),
        weights=table.weights,
        logL=table.scores["log_lik"].ravel() if table.scores else None,
        labels={own: given.get(own, own) for own in table.columns} if given else None,
        label=result.description.name,
    )


def _checked_labels(labels: Mapping[str, str] | None, table: _Table) -> Mapping[str, str]:
    for name in labels or ():
        if name not in table.columns:
            raise unknown("element", name, table.columns)
    return labels or {}


def _package(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ModelError(f"to_{name} needs that package: pip install {name}.") from None
