"""Statements that keep what a model learned from the fitted data, for when it meets other data."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from minippl.distributions.arrays import Value
from minippl.errors import ModelError, is_ready_made, user_frame, warn
from minippl.graph import labels as labelling
from minippl.graph.axes import label_array, labels_of
from minippl.graph.data import library_of
from minippl.graph.traced import as_value, is_traced, labels_on, with_labels
from minippl.language.recorder import Recorder, active_recorder
from minippl.results import plain

Remembered = TypeVar("Remembered")

#: A spread this small beside the centre is rounding error: the column is constant.
_LEAST_RELATIVE_SPREAD = 1e-13


def remember(name: str, value: Remembered) -> Remembered:
    """`value` when the model is fitted, and the fitted value when a fit meets other data.

    It may hold numbers, text, dates, arrays, columns, and lists, tuples or dicts of these. It is
    saved with the fit.
    """
    recorder = _recorder("remember", name)
    kept = keep_or_recall(recorder, name, value)
    if _may_need_a_fit():
        recorder.learned.values.append(kept)
    return kept


def _may_need_a_fit() -> bool:
    """A ready-made model runs on any rows, so what it learns is never the cause of an error."""
    return not is_ready_made(user_frame()[0])


def _recorder(statement: str, name: str) -> Recorder:
    recorder = active_recorder(statement)
    if not isinstance(name, str) or not name:
        raise ModelError(f"The first argument of mp.{statement} is a name, not {name!r}.")
    return recorder


def keep_or_recall(recorder: Recorder, name: str, value: Remembered) -> Remembered:
    """What `remember` does, for the statements that remember something of their own."""
    if name in recorder.remembered:
        raise ModelError(f"The name {name!r} is remembered twice. Give each value its own.")
    if is_traced(value):
        raise ModelError(
            f"{name!r} depends on a latent value, and only data can be remembered. To keep its "
            "draws, use mp.deterministic."
        )
    fitted = recorder.setting.fitted
    if fitted is not None and name in fitted.remembered:
        recorder.remembered[name] = fitted.remembered[name]
        return plain.unpack(plain.pack(fitted.remembered[name]))
    if fitted is not None:
        warn(f"The fit remembers no {name!r}, so it is taken from the new data.")
    try:
        recorder.remembered[name] = plain.unpack(plain.pack(value))
    except (TypeError, ValueError, LookupError) as error:
        raise ModelError(
            f"{name!r} could not be saved with a fit ({error}). Remember the numbers, text, dates "
            "or arrays that it is made from."
        ) from None
    return value


def standardize(name: str, x: Value) -> np.ndarray:
    """`x` less its mean, over its standard deviation, both remembered from the fitted data.

    Each column of a table has its own. A constant column is only centred. Gaps stay gaps. Dates
    and durations count in days.
    """
    recorder = _recorder("standardize", name)
    if is_traced(x):
        raise ModelError(f"{name!r} depends on a latent value, and only data can be standardized.")
    values = as_value(_in_days(x), f"The values of {name!r}")
    if not values.ndim or np.isinf(values).any():
        problem = "has an infinite value" if values.ndim else "is a single number"
        raise ModelError(f"mp.standardize needs a column or a table, and {name!r} {problem}.")
    known = ~np.isnan(values)
    count = np.maximum(known.sum(axis=0), 1)
    centre = np.sum(values, axis=0, where=known) / count
    spread = np.sqrt(np.sum((values - centre) ** 2, axis=0, where=known) / count)
    scale = np.where(spread > _LEAST_RELATIVE_SPREAD * np.abs(centre), spread, 1.0)[()]
    labels = labels_on(x)
    columns = label_array(labels[-1]) if labels and values.ndim == 2 else None
    own = {"centre": centre, "scale": scale} | ({} if columns is None else {"columns": columns})
    kept = keep_or_recall(recorder, name, own)
    if np.shape(kept["centre"]) != values.shape[1:]:
        raise ModelError(
            f"Each row of {name!r} had the shape {np.shape(kept['centre'])} when it was fitted, "
            f"and now has {values.shape[1:]}."
        )
    if columns is not None and not labelling.are_same(kept.get("columns", columns), columns):
        raise ModelError(
            f"{name!r} was fitted with the columns {kept['columns'].tolist()} and now has "
            f"{columns.tolist()}. Select the same columns in the same order."
        )
    return with_labels((values - kept["centre"]) / kept["scale"], labels)


def _in_days(x: Any) -> Any:
    """A column of dates as days since 1970, one of durations as days, and any other as it is."""
    dtype = getattr(x, "dtype", None)
    kind = getattr(dtype, "kind", None) or (dtype is not None and np.asarray(x).dtype.kind)
    if kind not in ("m", "M"):
        return x
    times = np.asarray(x, f"{kind}8[us]")
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "D")


def index(name: str, column: Any) -> np.ndarray:
    """A code for each label in `column`. It also declares the dimension `name`, for ``dims=name``.

    Labels are sorted, unless the column has categories in an order of their own. With other data
    the fitted labels keep their codes, and new labels follow them. Several columns that share
    their labels, such as the home and the away team, go in together as one table. If ``dims=`` has
    already declared the dimension, the codes are positions among its labels.
    """
    recorder = _recorder("index", name)
    distinct, codes = distinct_labels(name, column)
    recorder.learned.has_labels |= _may_need_a_fit()
    if name in recorder.dimensions.coords:
        labels = recorder.dimensions.coords[name]
    else:
        labels = _with_fitted(recorder, name, distinct)
        recorder.dimensions.label(name, labels)
        if not labelling.are_same(labels, distinct):
            recorder.learned.relabelled.append(name)
    places = labelling.positions(distinct, labels)
    if (places < 0).any():
        raise ModelError(
            f"The dimension {name!r} was declared without the label "
            f"{labelling.shown(distinct[places < 0][0])}. Index all of its columns at once: "
            f"a, b = mp.index({name!r}, table[['a', 'b']]).T"
        )
    recorder.indexed[name] = np.union1d(recorder.indexed.get(name, places), places)
    rows = labels_of(column) if codes.ndim == 1 else None
    return with_labels(places[codes], rows)


def _with_fitted(recorder: Recorder, name: str, distinct: np.ndarray) -> np.ndarray:
    """The fitted labels, if a fit has any, followed by the new ones."""
    fitted = recorder.setting.fitted
    if fitted is None or not len(old := fitted.coords.get(name, distinct[:0])):
        return distinct
    new = distinct[labelling.positions(distinct, old) < 0]
    if len(new) == len(distinct) > 0 and labelling.kinds(new).isdisjoint(labelling.kinds(old)):
        raise ModelError(
            f"The labels of {name!r} were like {labelling.shown(old[0])} and are now like "
            f"{labelling.shown(new[0])}, so none would match. Give them the same type."
        )
    return labelling.as_array([*old, *new]) if len(new) else old


def distinct_labels(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, in order, and the position of each entry among them."""
    entries = _entries(name, column)
    flat = entries.ravel()
    if flat.dtype.kind == "O":
        seen: dict[object, int] = {}
        codes = np.array([seen.setdefault(x, len(seen)) for x in flat], np.intp)
        found = list(seen)
    else:
        unique, codes = np.unique(flat, return_inverse=True)
        found = list(unique)
    if gaps := [k for k, label in enumerate(found) if labelling.is_missing(label)]:
        place = np.argwhere(np.isin(codes, gaps).reshape(entries.shape))[0].tolist()
        raise ModelError(
            f"The column for {name!r} has a missing value at position {place}. Drop that row, or "
            "give it a label of its own."
        )
    rank = {label: k for k, label in enumerate(_categories(column))}
    keys: list[Any] = [rank[label] for label in found] if rank else found
    try:
        order = np.array(sorted(range(len(found)), key=keys.__getitem__), np.intp)
    except TypeError:
        kinds = " and ".join(sorted({type(label).__name__ for label in found}))
        raise ModelError(f"The labels of {name!r} must have one type, not {kinds}.") from None
    labels = labelling.as_array([found[k] for k in order])
    return labels, np.argsort(order)[codes].reshape(entries.shape)


def _entries(name: str, column: Any) -> np.ndarray:
    if is_traced(column):
        raise ModelError(f"The column for {name!r} depends on a latent value. It must be data.")
    # NumPy would drop a time zone, split tuples, and turn a NaN among strings into text.
    has_zone = getattr(getattr(column, "dtype", None), "time_zone", None)
    listed = column.to_list() if has_zone else column
    if isinstance(listed, list | tuple | range) and not any(isinstance(x, list) for x in listed):
        return np.fromiter(listed, object, len(listed))
    entries = np.asarray(column, object if isinstance(column, list) else None)
    if np.ma.is_masked(column):
        entries = np.where(column.mask, np.array(None), entries)
    if not entries.ndim:
        raise ModelError(f"mp.index needs a label for each row of {name!r}, not {column!r}.")
    return entries


def _categories(column: Any) -> list[object]:
    """The labels of a pandas ``Categorical`` or a Polars ``Enum``, in their declared order."""
    dtype = getattr(column, "dtype", None)
    if library_of(column) == "polars" and type(dtype).__name__ != "Enum":
        return []
    categories = getattr(dtype, "categories", None)
    return [] if categories is None else list(np.asarray(categories))
