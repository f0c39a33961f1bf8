"""The rows of whatever table a user brings to cross-validation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from minippl.errors import ModelError
from minippl.graph.data import library_of

#: A pandas or Polars table, a dict of columns, or an array of rows.
Table: TypeAlias = Any


def columns_of(table: Table) -> dict[object, Any]:
    """The columns by name, which must be of one length."""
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


def take_rows(table: Table, rows: np.ndarray) -> Table:
    """The same kind of table, with the rows at these positions."""
    if library_of(table) == "pandas":
        return table.iloc[rows].copy()
    if isinstance(table, Mapping):
        return {name: take_rows(column, rows) for name, column in table.items()}
    return [table[row] for row in rows] if isinstance(table, list | tuple | range) else table[rows]


def order_by_content(columns: Mapping[object, Any]) -> np.ndarray:
    """An order of the rows that does not depend on the one that they came in."""
    keys = []
    for name in sorted(columns, key=str):
        values = np.asarray(columns[name])
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        keys += list((np.vectorize(str, [str])(flat) if flat.dtype.kind == "O" else flat).T)
    return np.lexsort(keys)
