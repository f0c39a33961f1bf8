"""The types that Python can pass to a kernel. Importing them does not import numba.

Besides these there are `int`, `float`, `bool`, and records: any `NamedTuple` whose fields have
such types. A record is passed field by field, by name, and its numbers cannot be changed. Numbers
that an entry is to change go in a struct: a dataclass of `int`, `float` and `bool` fields, which
gets their new values when the entry returns.
"""

from __future__ import annotations

from dataclasses import is_dataclass
from typing import Annotated, Any, NamedTuple, TypeAlias, get_args, get_type_hints

import numpy as np

#: A `BoundFunction` on the Python side; its address, data and workspace in a kernel.
Density = Annotated[Any, "density"]
Floats = Annotated[np.ndarray, "float64:1"]
Matrix = Annotated[np.ndarray, "float64:2"]
Matrices = Annotated[np.ndarray, "float64:3"]
Ints = Annotated[np.ndarray, "int64:1"]
IntMatrix = Annotated[np.ndarray, "int64:2"]
Ints32 = Annotated[np.ndarray, "int32:1"]
IntMatrix32 = Annotated[np.ndarray, "int32:2"]
#: The four words of a random generator.
RandomState = Annotated[np.ndarray, "uint64:1"]
#: The `x` and `out` of a density: doubles that can be indexed, but have no length.
Pointer = Annotated[Any, "pointer"]

#: A type as plain data: its name, a record's kinds by field, or a struct's "field:kind" in order.
Kind: TypeAlias = "str | dict[str, Kind] | list[str]"


class Signature(NamedTuple):
    """What the loader must know of a compiled function."""

    #: The kinds of the arguments that Python passes.
    arguments: dict[str, Kind]
    #: "int", "float", "bool" or "NoneType"; or "density" for a function that Python binds.
    result: str


def is_record(hint: object) -> bool:
    """Whether an annotation is a `NamedTuple`."""
    return isinstance(hint, type) and issubclass(hint, tuple)


def hints_of(annotated: object) -> dict[str, Any]:
    """The annotations of a function or a record."""
    return get_type_hints(annotated, include_extras=True)


def kind_of(hint: Any) -> Kind:
    """An annotation as plain data."""
    if is_record(hint):
        return {name: kind_of(field) for name, field in hints_of(hint).items()}
    if is_dataclass(hint):
        return [f"{name}:{field.__name__}" for name, field in hints_of(hint).items()]
    return get_args(hint)[-1] if get_args(hint) else hint.__name__


def array_of(kind: str) -> tuple[str, int] | None:
    """The dtype and the number of axes, if this is the kind of an array."""
    dtype, _, ndim = kind.partition(":")
    return (dtype, int(ndim)) if ndim else None


def struct_dtype(kind: list[str]) -> np.dtype:
    """The layout of a struct in memory."""
    formats = {"int": np.int64, "float": np.float64, "bool": np.bool_}
    fields = [field.split(":") for field in kind]
    return np.dtype([(name, formats[own]) for name, own in fields], align=True)


def word_codes(kind: Kind) -> str:
    """A code of the `struct` module for each of the eight-byte words that carry a value."""
    if isinstance(kind, dict):
        return "".join(map(word_codes, kind.values()))
    if isinstance(kind, list):
        return "q"  # its address
    if array := array_of(kind):
        # numba's layout: two owners, size, item size, address, shape and strides.
        return "q" * (5 + 2 * array[1])
    return {"int": "q", "bool": "q", "float": "d", "density": "qqq"}[kind]
