"""K-fold cross-validation: fitting without some rows of a table, and scoring those."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from minippl.distributions.parameters import whole_number
from minippl.errors import InferenceWarning, ModelError, unknown, warn
from minippl.graph.data import library_of
from minippl.language.memory import distinct_labels
from minippl.language.model import Model
from minippl.language.rows import expecting_new_labels
from minippl.results import elements, loo
from minippl.results.bridging import error_of_log_mean
from minippl.results.description import Seed
from minippl.results.fit import Fit
from minippl.results.importance import log_sum_exp
from minippl.results.scores import Score

#: A pandas or Polars table, a dict of columns, or an array of rows.
Table: TypeAlias = Any

#: The estimated error of an average is too small when it is large, so a refit comes early.
_ERROR_FOR_REFIT = loo.GOAL_ERROR / 2


def kfold(
    function: Callable[[Table], Model],
    table: Table,
    folds: int = 10,
    groups: object = None,
    *,
    names: str | Iterable[str] | None = None,
    refit: bool | int | None = None,
    seed: Seed = None,
    **fit_options: Any,
) -> Score:
    """Score each row of `table` under a fit of ``function(rows)`` to the other folds.

    `groups`, a column or its name, keeps each group within one fold, which scores predictions for
    new groups. Folds follow from `seed` and from what the rows hold, not from their order, so two
    models get the same ones. `names` chooses among several `observe` statements. A row so far out
    that its fold's draws score it poorly gets a `refit` as in `Fit.loo`.
    """
    if isinstance(function, Model) or not callable(function):
        raise ModelError("mp.kfold takes the model's function itself: mp.kfold(my_model, table).")
    if fit_options.get("checkpoint") is not None:
        raise ModelError("mp.kfold makes many fits, which cannot share one checkpoint.")
    folds = whole_number(folds, "folds", least=2)
    columns = _columns(table)
    order = _by_content(columns)
    group_of_row = _group_codes(groups, columns, len(order))
    units = np.argsort(order) if group_of_row is None else group_of_row
    if (count := units.max(initial=-1) + 1) < 2:
        raise ModelError(f"mp.kfold needs at least two {'rows' if groups is None else 'groups'}.")
    rng = np.random.default_rng(seed)
    fold_of_row = (np.random.default_rng(0) if seed is None else rng).permutation(count)[
        units
    ] % folds
    rows = _Rows(function, table, names)
    budget = loo.refit_budget(refit, rows.whole.predictor)

    pointwise, errors = np.empty(len(order)), np.empty(len(order))
    doubtful: dict[int, tuple[np.ndarray, Fit]] = {}
    messages: list[str] = []
    for fold in range(min(folds, count)):
        kept, held = order[fold_of_row[order] != fold], order[fold_of_row[order] == fold]
        options = {"progress": False, **fit_options, "seed": int(rng.integers(2**62))}
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            fit = rows.model(kept).fit(**options)
        if fit.interrupted:
            raise KeyboardInterrupt
        messages += [f"The fit without fold {fold} warned: {x}" for x in fit.warnings]
        for row, terms in zip(held.tolist(), rows.log_likelihood(fit, held)):
            pointwise[row] = log_sum_exp(terms) - math.log(terms.size)
            errors[row] = error_of_log_mean(terms)
            if errors[row] > _ERROR_FOR_REFIT:
                doubtful[row] = kept, fit
        worst = sorted(doubtful, key=lambda row: -errors[row])[:budget]
        doubtful = {row: doubtful[row] for row in worst}

    del messages[1:]
    refit_messages: list[str] = []
    for row, (kept, fit) in list(doubtful.items()):
        model = rows.model(np.append(kept, row)).remembering(fit.description)
        if not (last := rows.mask_of_last(model, fit, row)):
            del doubtful[row]
            continue
        refitter = loo.Refitter(
            model.predictor, model.description, fit_options, rng, refit_messages
        )
        pointwise[row], errors[row] = refitter.log_density(last, {})
    labels = [f"row {row}" for row in range(len(order))]
    inexact = [labels[row] for row in np.flatnonzero(~(errors <= loo.LARGEST_ERROR))]
    messages += loo.refit_warnings(refit_messages, inexact)
    for message in messages:
        warn(message)
    return Score(
        name=rows.whole.name,
        method=f"{min(folds, count)} folds of {'rows' if groups is None else 'groups'}",
        pointwise=pointwise,
        pointwise_mcse=errors,
        labels=labels,
        data=loo.scored_data(rows.whole.description, rows.shapes if rows.in_columns else ()),
        refitted=sorted(doubtful),
        folds=fold_of_row,
        groups=group_of_row,
        warnings=messages,
    )


class _Rows:
    """A model's function and a table, and the way from the model's terms back to the rows."""

    def __init__(
        self, function: Callable[[Table], Model], table: Table, names: str | Iterable[str] | None
    ):
        self._function, self._table = function, table
        self.whole = function(table)
        if not isinstance(self.whole, Model):
            raise ModelError(
                f"The function must return a model, not {self.whole!r}. Mark it with @mp.model, or "
                "write lambda rows: my_model(rows['x'], rows['y'])."
            )
        #: The shape of the terms of each site that is scored.
        self.shapes = elements.select(self.whole.predictor.shapes_of_terms(), names)
        if not self.shapes:
            raise ModelError(f"{self.whole.name} observes no data, so there is nothing to score.")
        count = len(next(iter(_columns(table).values())))
        #: Whether each site has a term for each row, in order. If not, rows are scored one by one.
        self.in_columns = self._has_columns(count)
        self._unclaimed = sum(map(math.prod, self.shapes.values()))

    def _has_columns(self, count: int) -> bool:
        if any(shape[:1] != (count,) for shape in self.shapes.values()):
            return False
        ours, theirs = self.whole.description, self.model(np.arange(count)[::-1]).description
        return all(
            np.array_equal(ours.recorded(name)[::-1], theirs.recorded(name), equal_nan=True)
            for name in self.shapes.keys() & ours.observed.keys()
        )

    def model(self, rows: np.ndarray) -> Model:
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            return self._function(_take(self._table, rows))  # the whole table gave its warnings

    def log_likelihood(self, fit: Fit, rows: np.ndarray) -> list[np.ndarray]:
        """For each row, the sum of its terms at each draw."""
        if self.in_columns:
            return list(np.moveaxis(self._terms(fit, rows).sum(axis=-1), 2, 0))
        return [self._terms(fit, rows[k : k + 1]).sum(axis=(2, 3)) for k in range(len(rows))]

    def _terms(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        with expecting_new_labels():
            found = fit.log_likelihood(self.model(rows))
        parts = [found[name] for name in self.shapes if name in found]
        self._unclaimed -= sum(math.prod(x.shape[2:]) for x in parts)
        if self._unclaimed < 0:
            raise ModelError(
                f"Some terms of {list(self.shapes)} belong to no single row of the table. Choose "
                "the statements that observe its rows with names=."
            )
        shape = (*fit.shape, len(rows))
        return np.concatenate([np.zeros((*shape, 0)), *[x.reshape(*shape, -1) for x in parts]], 3)

    def mask_of_last(self, model: Model, fit: Fit, row: int) -> dict[str, np.ndarray]:
        """The terms of the row that was put last in `model`, or none if they are not its last."""
        alone = self.model(np.array([row])).remembering(fit.description)
        shapes, masks = model.predictor.shapes_of_terms(), {}
        for name, own in alone.predictor.shapes_of_terms().items():
            if name not in self.shapes or not math.prod(own):
                continue
            data, whole = (loo.scored_data(x.description, [name]) for x in (alone, model))
            if not np.array_equal(data, whole[len(whole) - len(data) :]):
                return {}
            from_the_end = np.arange(math.prod(shapes[name]))[::-1].reshape(shapes[name])
            masks[name] = from_the_end < math.prod(own)
        return masks


def _columns(table: Table) -> dict[object, Any]:
    if isinstance(table, np.ndarray) and table.ndim:
        return {name: table[name] for name in table.dtype.names or ()} or {"": table}
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise ModelError(
            "mp.kfold takes a pandas or Polars table, a dict of columns or an array, not "
            f"{type(table).__name__}."
        )
    names = table.keys() if isinstance(table, Mapping) else table.columns
    columns = {name: table[name] for name in names}
    lengths = {name: len(x) if np.ndim(x) else None for name, x in columns.items()}
    if len(set(lengths.values())) != 1 or None in lengths.values():
        raise ModelError(f"The table needs columns of one length, and has {lengths}.")
    return columns


def _take(table: Table, rows: np.ndarray) -> Table:
    if library_of(table) == "pandas":
        return table.iloc[rows].copy()
    if isinstance(table, Mapping):
        return {name: _take(column, rows) for name, column in table.items()}
    return [table[row] for row in rows] if isinstance(table, list | tuple | range) else table[rows]


def _by_content(columns: Mapping[object, Any]) -> np.ndarray:
    """An order of the rows that does not depend on the one that they came in."""
    keys = []
    for name in sorted(columns, key=str):
        values = np.asarray(columns[name])
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        keys += list((np.vectorize(str, [str])(flat) if flat.dtype.kind == "O" else flat).T)
    return np.lexsort(keys)


def _group_codes(groups: object, columns: Mapping[object, Any], count: int) -> np.ndarray | None:
    if groups is None:
        return None
    if isinstance(groups, str):
        if groups not in columns:
            raise unknown("column", groups, map(str, columns))
        groups = columns[groups]
    codes = distinct_labels("groups", groups)[1]
    if codes.shape != (count,):
        raise ModelError(f"groups needs one label for each of {count} rows, not {codes.shape}.")
    return codes
