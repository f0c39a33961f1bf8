"""The labels along one axis: how they are kept, and when two of them are the same.

They are kept as an array of numbers, of plain dates or of text, which any file can hold. A tuple
becomes text, and so does a date with a time zone, which keeps its offset.
"""

from __future__ import annotations

import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_WHOLE_FLOAT = re.compile(r"(?<![\w.])(\d+)\.0+(?![\w.])")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
_DATE = re.compile(
    r"(?<![\w-])(?P<day>\d{4}-\d\d-\d\d)"
    r"(?:[T ](?P<time>\d\d:\d\d(?::\d\d)?)(?P<fraction>\.\d+)?(?P<zone>Z|[-+]\d\d:\d\d)?)?(?![\w-])"
)
_SEPARATOR = ", "
_TRUTHS = {"False": "0", "True": "1"}
#: Numbers that agree to this many digits probably differ by rounding alone.
_TRUSTED_DIGITS = 6


def as_array(labels: Iterable[object]) -> np.ndarray:
    """Labels in the form in which they are kept."""
    array = np.array([_kept(label) for label in labels])
    return array.astype(str) if array.dtype == object else array


def _kept(label: object) -> object:
    if isinstance(label, tuple):
        return _SEPARATOR.join(str(_kept_in_text(part)) for part in label)
    if hasattr(label, "to_datetime64") and getattr(label, "tzinfo", None) is None:
        return label.to_datetime64()
    return _kept_in_text(label)


def _kept_in_text(label: object) -> object:
    if isinstance(label, datetime.timedelta):  # as pandas prints it
        clock = datetime.datetime.min + datetime.timedelta(0, label.seconds, label.microseconds)
        return f"{label.days} days {clock.time()}"
    if isinstance(label, decimal.Decimal):
        return f"{label.normalize():f}"
    return str(label) if isinstance(label, datetime.date) else label


def is_missing(label: object) -> bool:
    """Whether a label, or a part of it, is None, NaN, NaT or pandas's NA."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    # NA is the one value that is neither equal nor unequal to itself.
    is_itself = label == label
    return label is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)


def shown(label: np.generic) -> str:
    """A label as it should appear in a message."""
    return str(label) if label.dtype.kind in "mM" else repr(label.item())


def _keys(labels: np.ndarray) -> list[str]:
    """For each label, a text that is the same for all ways to write its value."""
    if labels.dtype.kind == "M":
        is_fine = np.datetime_data(labels.dtype)[0] == "ns"
        texts = np.datetime_as_string(labels, "ns" if is_fine else "us").tolist()
    elif labels.dtype.kind == "m":
        texts = [str(_kept(x)) for x in labels.astype("m8[us]").tolist()]
    else:
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels]
    return [_key(text) for text in texts]


def _key(text: str) -> str:
    text = _WHOLE_FLOAT.sub(r"\1", _DATE.sub(_instant, unicodedata.normalize("NFC", text)))
    return _SEPARATOR.join(_TRUTHS.get(part, part) for part in text.split(_SEPARATOR))


def _instant(date: re.Match[str]) -> str:
    try:
        moment = datetime.datetime.fromisoformat(
            f"{date['day']}T{date['time'] or '00:00'}{date['zone'] or ''}"
        )
    except ValueError:  # text that only looks like a date
        return date[0]
    fraction = (date["fraction"] or "").rstrip("0").rstrip(".")
    in_utc = moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta())
    return f"{in_utc.isoformat()}{fraction}{'Z' if date['zone'] else ''}"


def positions(labels: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The position in `among` of the label that equals each of `labels`, or -1 for none."""
    places = np.full(len(labels), -1, np.intp)
    # As Python values, some dates and durations are integers.
    if not {labels.dtype.kind, among.dtype.kind} & set("mM") or labels.dtype == among.dtype:
        known = {label: k for k, label in enumerate(among.tolist())}
        places[:] = [known.get(label, -1) for label in labels.tolist()]
    unmatched = places < 0
    if unmatched.any():
        # A label that has its exact match is not also another's.
        free = np.flatnonzero(~np.isin(np.arange(len(among)), places))
        by_key = dict(zip(_keys(among[free]), free.tolist()))
        places[unmatched] = [by_key.get(key, -1) for key in _keys(labels[unmatched])]
    return places


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays have equal labels in the same order."""
    if len(first) != len(second):
        return False
    if first.dtype.kind == second.dtype.kind and np.array_equal(first, second):
        return True
    return _keys(first[:1]) == _keys(second[:1]) and _keys(first) == _keys(second)


def kinds(labels: np.ndarray) -> set[tuple[str, ...]]:
    """The types that occur among the labels, with one entry for each part of a tuple."""
    if labels.dtype.kind in "biuf":
        return {("number",)}
    found = {tuple(map(_kind, key.split(_SEPARATOR))) for key in _keys(labels)}
    # Text may have commas in it, or digits alone.
    return {("text",) if set(x) == {"text"} or x == ("number",) else x for x in found}


def _kind(key: str) -> str:
    if date := _DATE.fullmatch(key):
        return "date with a zone" if date["zone"] else "date"
    return "number" if _NUMBER.fullmatch(key) else "text"


def lookalike(labels: np.ndarray, among: np.ndarray) -> tuple[np.generic, np.generic] | None:
    """One of `labels` and one of `among` that differ only by case, spaces or rounding."""

    def loosely(own: np.ndarray) -> list[str]:
        if own.dtype.kind == "f" and np.any(own != np.round(own)):
            return [f"{x:.{_TRUSTED_DIGITS}g}" for x in own]
        return [" ".join(key.casefold().split()) for key in _keys(own)]

    known = dict(zip(loosely(among), among))
    pairs = ((label, known[key]) for key, label in zip(loosely(labels), labels) if key in known)
    return next(pairs, None)
