"""The types that Python can pass to a kernel. Importing them does not import numba.

Besides these there are `int`, `float`, `bool`, and any `NamedTuple` whose fields have such types.
That is passed field by field, by name. A kernel can write to arrays only, so numbers that it is to
change go in a `Record` of `minippl.inference.kernels.records`.
"""

from __future__ import annotations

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

#: A type as plain data: its name, or a named tuple's kinds by field.
Kind: TypeAlias = "str | dict[str, Kind]"


class Signature(NamedTuple):
    """What the loader must know of a compiled function."""

    #: The kinds of the arguments that Python passes.
    arguments: dict[str, Kind]
    #: "int", "float", "bool" or "NoneType"; or "density" for a function that Python binds.
    result: str


def is_named_tuple(hint: object) -> bool:
    """Whether an annotation is a `NamedTuple`."""
    return isinstance(hint, type) and issubclass(hint, tuple)


def hints_of(annotated: object) -> dict[str, Any]:
    """The annotations of a function or a named tuple."""
    return get_type_hints(annotated, include_extras=True)


def kind_of(hint: Any) -> Kind:
    """An annotation as plain data."""
    if is_named_tuple(hint):
        return {name: kind_of(field) for name, field in hints_of(hint).items()}
    return get_args(hint)[-1] if get_args(hint) else hint.__name__


def array_of(kind: str) -> tuple[str, int] | None:
    """The dtype and the number of axes, if this is the kind of an array."""
    dtype, _, ndim = kind.partition(":")
    return (dtype, int(ndim)) if ndim else None


def word_codes(kind: Kind) -> str:
    """A code of the `struct` module for each of the eight-byte words that carry a value."""
    if isinstance(kind, dict):
        return "".join(map(word_codes, kind.values()))
    if array := array_of(kind):
        # numba's layout: two owners, size, item size, address, shape and strides.
        return "q" * (5 + 2 * array[1])
    return {"int": "q", "bool": "q", "float": "d", "density": "qqq"}[kind]
