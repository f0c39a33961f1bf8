"""K-fold cross-validation: fitting without some rows of a table, and scoring those."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from minippl.errors import InferenceWarning, ModelError, unknown, warn
from minippl.inference.options import whole_number
from minippl.language.memory import distinct_labels
from minippl.language.model import Model
from minippl.language.rows import expecting_new_labels
from minippl.language.tables import Table, columns_of, order_by_content, take_rows
from minippl.results import elements, loo
from minippl.results.bridging import error_of_mean, relative_to_mean
from minippl.results.description import Description, Seed
from minippl.results.fit import Fit
from minippl.results.importance import log_sum_exp
from minippl.results.scores import Score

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
    folds = whole_number("folds", folds, least=2)
    columns = columns_of(table)
    order = order_by_content(columns)
    group_of_row = _group_codes(groups, columns, len(order))
    unit = "rows" if groups is None else "groups"
    unit_of_row = np.argsort(order) if group_of_row is None else group_of_row
    if (units := unit_of_row.max(initial=-1) + 1) < 2:
        raise ModelError(f"mp.kfold needs at least two {unit}.")
    rng, folds = np.random.default_rng(seed), min(folds, units)
    # Without a seed the fits differ from call to call, but two models must still share folds.
    dealer = np.random.default_rng(0) if seed is None else rng
    fold_of_row = dealer.permutation(units)[unit_of_row] % folds

    rows = _Rows(function, table, names)
    scorer = _Scorer(rows, len(order), refit, fit_options, rng)
    for fold in range(folds):
        is_held = fold_of_row[order] == fold
        scorer.score_fold(order[~is_held], order[is_held])
    scorer.refit_doubtful_rows()
    for message in scorer.warnings:
        warn(message)
    return Score(
        name=rows.whole.name,
        method=f"{folds} folds of {unit}",
        pointwise=scorer.pointwise,
        pointwise_mcse=scorer.errors,
        mcse=scorer.total_error(),
        labels=scorer.labels,
        data=loo.scored_data(rows.whole.description, rows.shapes if rows.in_columns else ()),
        refitted=sorted(scorer.refitted),
        folds=fold_of_row,
        groups=group_of_row,
        warnings=scorer.warnings,
    )


class _Doubtful(NamedTuple):
    """A row that the draws of its fold score poorly."""

    fold: int
    #: The rows that were fitted, and what was remembered of them.
    kept: np.ndarray
    fitted: Description
    influence: np.ndarray


class _Scorer:
    """Gathers the score of each row, fold by fold and then by refits."""

    def __init__(
        self,
        rows: _Rows,
        count: int,
        refit: bool | int | None,
        options: Mapping[str, Any],
        rng: np.random.Generator,
    ):
        self._rows, self._options, self._rng = rows, options, rng
        self._budget = loo.refit_budget(refit, rows.whole.predictor)
        self.pointwise, self.errors = np.empty((2, count))
        self.labels = [f"row {row}" for row in range(count)]
        self.refitted: list[int] = []
        self.warnings: list[str] = []
        self._doubtful: dict[int, _Doubtful] = {}
        #: For each fold: numbers whose mean errs as its rows' total does, and their sample size.
        self._influences: list[np.ndarray] = []
        self._sample_sizes: list[float | None] = []

    def score_fold(self, kept: np.ndarray, held: np.ndarray) -> None:
        fold, seed = len(self._influences), int(self._rng.integers(2**62))
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            fit = self._rows.model(kept).fit(**{"progress": False, **self._options, "seed": seed})
        if fit.interrupted:
            raise KeyboardInterrupt
        if fit.warnings and not self.warnings:
            self.warnings.append(f"The fit without fold {fold} warned: {fit.warnings[0]}")
        self._influences.append(np.zeros(fit.shape))
        self._sample_sizes.append(fit.sample_size)
        for row, terms in zip(held.tolist(), self._rows.log_likelihood(fit, held)):
            influence = relative_to_mean(terms)
            self.pointwise[row] = log_sum_exp(terms) - math.log(terms.size)
            self.errors[row] = error_of_mean(influence, fit.sample_size)
            influence = np.nan_to_num(influence)  # no draw allows the row
            self._influences[fold] += influence
            if self.errors[row] > _ERROR_FOR_REFIT:
                self._doubtful[row] = _Doubtful(fold, kept, fit.description, influence)
        worst = sorted(self._doubtful, key=lambda row: -self.errors[row])[: self._budget]
        self._doubtful = {row: self._doubtful[row] for row in worst}

    def refit_doubtful_rows(self) -> None:
        of_refits: list[str] = []
        for row, (fold, kept, fitted, influence) in self._doubtful.items():
            model = self._rows.model(np.append(kept, row)).remembering(fitted)
            if last := self._rows.mask_of_last(model, fitted, row):
                refitter = loo.Refitter(
                    model.predictor, model.description, self._options, self._rng, of_refits
                )
                self.pointwise[row], self.errors[row] = refitter.log_density(last, {})
                self._influences[fold] -= influence
                self.refitted.append(row)
        inexact = np.flatnonzero(~(self.errors <= loo.LARGEST_ERROR))
        self.warnings += loo.refit_warnings(of_refits, [self.labels[row] for row in inexact])

    def total_error(self) -> float:
        """The fits are independent, and the rows that one of them scores are not."""
        of_folds = map(error_of_mean, self._influences, self._sample_sizes)
        total = math.hypot(*of_folds, *self.errors[self.refitted])
        return total if np.isfinite(self.errors).all() else math.inf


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
        count = len(next(iter(columns_of(table).values())))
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
            return self._function(take_rows(self._table, rows))  # the whole gave its warnings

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

    def mask_of_last(self, model: Model, fitted: Description, row: int) -> dict[str, np.ndarray]:
        """The terms of the row that was put last in `model`, or none if they are not its last."""
        alone = self.model(np.array([row])).remembering(fitted)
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
