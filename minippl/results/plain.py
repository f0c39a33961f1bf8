"""Values as JSON and back, with their types, so that a file can hold them without any code."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_TIMES = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def pack(value: object) -> object:
    """Numbers, text, dates, arrays, columns and containers of these. Others raise `TypeError`."""
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, np.ndarray | np.generic):
        return {"array" if isinstance(value, np.ndarray) else "scalar": _pack_array(value)}
    if library == "pandas":
        return _pack_pandas(value)
    if library == "polars" and hasattr(value, "to_list"):
        return {"polars": [value.name, pack(value.to_list())]}  # type: ignore[attr-defined]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {"dict": [[pack(key), pack(part)] for key, part in value.items()]}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    for kind, container in _CONTAINERS.items():
        if type(value) is container:
            return {kind: [pack(part) for part in value]}  # type: ignore[attr-defined]
    for kind, time in _TIMES.items():
        if isinstance(value, time):
            return {kind: value.isoformat()}  # type: ignore[attr-defined]
    raise TypeError(type(value).__name__)


def _pack_array(value: np.ndarray | np.generic) -> list[object]:
    array, kind = np.asarray(value), value.dtype.kind
    if kind not in "biufmMUOT" or np.ma.is_masked(value):
        raise TypeError(f"{type(value).__name__} of {value.dtype}")
    flat = (array.astype(np.int64) if kind in "mM" else array).ravel().tolist()
    dtype = "T" if kind == "T" else array.dtype.str
    return [dtype, list(array.shape), [pack(x) for x in flat] if kind == "O" else flat]


def _pack_pandas(value: Any) -> dict[str, object]:
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        parts = [value.index, value.columns, [column.array for _, column in value.items()]]
    elif isinstance(value, pd.Series):
        parts = [value.array, value.index, value.name]
    elif isinstance(value, pd.MultiIndex):
        parts = [value.tolist(), list(value.names)]
    elif isinstance(value, pd.Index):
        return {"pandas": ["Index", pack([value.array, value.name])]}
    elif isinstance(value, pd.Categorical):
        parts = [value.codes, value.categories, bool(value.ordered)]
    elif isinstance(value, pd.api.extensions.ExtensionArray):
        return {"pandas": ["array", pack([value.tolist(), str(value.dtype)])]}
    elif isinstance(value, pd.Timestamp):
        zone = value.tz and str(value.tz)
        return {"pandas": ["Timestamp", pack([value.to_datetime64(), zone])]}
    elif isinstance(value, pd.Timedelta):
        return {"pandas": ["Timedelta", pack([value.to_timedelta64()])]}
    else:
        raise TypeError(type(value).__name__)
    kinds = ("DataFrame", "Series", "MultiIndex", "Categorical")
    return {"pandas": [next(x for x in kinds if isinstance(value, getattr(pd, x))), pack(parts)]}


def unpack(packed: object) -> Any:
    """A fresh copy of the value that `pack` was given."""
    if not isinstance(packed, dict):
        return packed
    ((kind, body),) = packed.items()
    if kind in ("array", "scalar"):
        array = _unpack_array(*body)
        return array if kind == "array" else array[()]
    if kind == "pandas":
        return _unpack_pandas(body[0], unpack(body[1]))
    if kind == "polars":
        import polars

        return polars.Series(body[0], unpack(body[1]))
    if kind == "dict":
        return {unpack(key): unpack(part) for key, part in body}
    if kind in _TIMES:
        return _TIMES[kind].fromisoformat(body)  # type: ignore[attr-defined]
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(unpack, body))
    return {"range": range, "timedelta": datetime.timedelta}[kind](*body)


def _unpack_array(name: str, shape: list[int], flat: list[object]) -> np.ndarray:
    dtype = np.dtype(name)
    if dtype.kind == "O":
        return np.fromiter(map(unpack, flat), object, len(flat)).reshape(shape)
    return np.array(flat, np.int64 if dtype.kind in "mM" else dtype).astype(dtype).reshape(shape)


def _unpack_pandas(kind: str, parts: list[Any]) -> object:
    import pandas as pd

    def table(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
        return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)

    def moment(time: np.datetime64, zone: str | None) -> pd.Timestamp:
        return pd.Timestamp(time, tz="UTC").tz_convert(zone)

    makers: dict[str, Any] = {
        "DataFrame": table,
        "Series": lambda values, index, name: pd.Series(values, index, name=name),
        "MultiIndex": lambda labels, names: pd.MultiIndex.from_tuples(labels, names=names),
        "Index": lambda values, name: pd.Index(values, name=name),
        "Categorical": pd.Categorical.from_codes,
        "array": pd.array,
        "Timestamp": moment,
        "Timedelta": pd.Timedelta,
    }
    return makers[kind](*parts)
