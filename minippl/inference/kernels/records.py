"""Named, typed state that Python and kernels share. Importing this does not import numba.

A record is declared once, as a class::

    class Walk(Record):
        logp: float            # saved with the chain, as "logp"
        factor: Array          # saved too; a `Vector` in a kernel
        step: DualAveraging    # a record within a record: "step.count" and so on
        tries: Scratch[int]    # zero at the start of each call, and not saved
        noise: Vector          # scratch memory, which a kernel takes from an `Arena`
        gain: float = 0.5      # a constant, saved only if it is changed

In Python, ``walk = Walk.create(state)`` or ``Walk(state)`` reads and writes the entries of an
engine's state. ``words = walk.pack()`` goes to a kernel, where ``record_at(Walk)(words)`` has the
same attributes, and ``walk.unpack(words)`` keeps what the kernel changed. A misspelt name raises on
both sides.
"""

from __future__ import annotations

import functools
import inspect
import struct
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar, get_args

import numpy as np

#: Vectors are padded with zeros to a multiple of this many doubles. The loops are written for four.
LANES = 4

_Number = TypeVar("_Number", int, float, bool)

#: A contiguous array of doubles in Python, and a `Vector` in a kernel.
Array: TypeAlias = Annotated[Any, "array"]
#: A pointer to padded doubles, indexed in groups: see `pointers`.
Vector: TypeAlias = Annotated[Any, "vector"]
#: A number that lasts for one call of a kernel.
Scratch: TypeAlias = Annotated[_Number, "scratch"]

_CODES = {"float": "d", "int": "q", "bool": "?7x", "array": "Q", "vector": "8x", "density": "24x"}
_DTYPES = {"float": np.float64, "int": np.int64, "bool": np.bool_}


class Field(NamedTuple):
    """One attribute of a record."""

    #: A key of `_CODES`, or the class of an inner record.
    kind: str | type[Record]
    #: Where it starts, in words of eight bytes.
    offset: int
    saved: bool
    #: The value of a constant, or else None.
    default: float | None


class _Declaration(type):
    """Turns a class's annotations into its `fields`."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> _Declaration:
        record: Any = super().__new__(cls, name, bases, {"__slots__": (), **body})
        record.fields, record.size = {}, 0
        hints = inspect.get_annotations(record, eval_str=True) if bases else {}
        for field, hint in hints.items():
            kind, default = _kind_of(hint), body.get(field)
            is_state = hint in (int, float, bool, Array) and default is None
            record.fields[field] = Field(kind, record.size, is_state, default)
            record.size += _words_of(kind)
            setattr(record, field, _Entry(field, record.fields[field]))
        return record


def _kind_of(hint: Any) -> Any:
    if isinstance(hint, _Declaration):
        return hint
    base, label = get_args(hint) or (hint, "scratch")
    return base.__name__ if label == "scratch" else label


def _words_of(kind: str | type[Record]) -> int:
    return struct.calcsize(f"={_CODES[kind]}") // 8 if isinstance(kind, str) else kind.size


class _Entry:
    """An attribute that stands for an entry of the state."""

    def __init__(self, name: str, field: Field):
        self._name, self._field = name, field

    def __get__(self, record: Record, _owner: type) -> Any:
        key, kind = record._prefix + self._name, self._field.kind
        if not isinstance(kind, str):
            return kind(record._state, f"{key}.")
        if self._field.default is not None and key not in record._state:
            return self._field.default
        return record._state[key] if kind == "array" else record._state[key].item()

    def __set__(self, record: Record, value: Any) -> None:
        key, kind = record._prefix + self._name, self._field.kind
        if not isinstance(kind, str) or not (self._field.saved or self._field.default is not None):
            raise AttributeError(f"{key} is not a saved value, so Python cannot set it.")
        if kind == "array":
            record._state[key] = np.ascontiguousarray(value, np.float64)
            return
        number: np.ndarray = np.array(value, _DTYPES[kind])
        if number.ndim or (kind != "float" and number != value):
            raise TypeError(f"{key} takes one {kind}, not {value!r}.")
        record._state[key] = number


class Record(metaclass=_Declaration):
    """A view of those entries of an engine's state whose names begin with `prefix`."""

    __slots__ = ("_prefix", "_state")
    fields: ClassVar[dict[str, Field]]
    #: In words of eight bytes.
    size: ClassVar[int]

    def __init__(self, state: dict[str, np.ndarray], prefix: str = ""):
        self._state, self._prefix = state, prefix

    @classmethod
    def create(cls, state: dict[str, np.ndarray], prefix: str = "") -> Self:
        """Add the record's entries to `state`, as zeros and empty arrays."""
        for key, field in flat_fields(cls, prefix).items():
            if field.saved:
                state[key] = np.zeros(0 if field.kind == "array" else (), _dtype(field))
        return cls(state, prefix)

    def pack(self) -> np.ndarray:
        """The words that a kernel reads. They point into the state's arrays, which must stay."""
        state, plan = self._state, _plan(type(self), self._prefix)
        values = [
            state[key] if default is None else state.get(key, default)
            for key, default in plan.defaults
        ]
        for index, key in plan.arrays:
            array = state[key] = np.require(state[key], np.float64, ["C", "W"])
            values[index] = array.ctypes.data
        words = np.empty(self.size)
        plan.layout.pack_into(words.data, 0, *values)
        return words

    def unpack(self, words: np.ndarray) -> None:
        """Keep the numbers that a kernel left in `words`."""
        plan = _plan(type(self), self._prefix)
        values = plan.layout.unpack_from(words.data)
        self._state.update({key: np.array(values[i], dtype) for i, key, dtype in plan.numbers})


def padded(size: int) -> int:
    """The length of a vector of this many doubles, with its padding."""
    return -(-size // LANES) * LANES


class Arena(Record):
    """Scratch memory, which starts as zeros. Taking all that is needed also counts it."""

    start: Vector
    used: Scratch[int]


def flat_fields(record: type[Record], prefix: str = "") -> dict[str, Field]:
    """The fields of a record and of all those within it, in order, under their dotted names."""
    found = {}
    for name, field in record.fields.items():
        if isinstance(field.kind, str):
            found[prefix + name] = field
        else:
            found.update(flat_fields(field.kind, f"{prefix}{name}."))
    return found


def _dtype(field: Field) -> type[np.generic]:
    return _DTYPES.get(str(field.kind), np.float64)


class _Plan(NamedTuple):
    """How to go between a state and words. An index counts the values that `layout` packs."""

    layout: struct.Struct
    defaults: list[tuple[str, float | None]]
    arrays: list[tuple[int, str]]
    numbers: list[tuple[int, str, type[np.generic]]]


@functools.cache
def _plan(record: type[Record], prefix: str) -> _Plan:
    defaults: list[tuple[str, float | None]] = []
    codes, arrays, numbers = "=", [], []
    for key, field in flat_fields(record, prefix).items():
        if not field.saved and field.default is None:
            codes += f"{8 * _words_of(field.kind)}x"
            continue
        if field.kind == "array":
            arrays.append((len(defaults), key))
        elif field.saved:
            numbers.append((len(defaults), key, _dtype(field)))
        codes += _CODES[str(field.kind)]
        defaults.append((key, field.default))
    return _Plan(struct.Struct(codes), defaults, arrays, numbers)
