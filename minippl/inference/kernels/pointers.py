"""Low-level types for kernels whose inner loops are too short to afford array views.

A `Vector` points at doubles and is indexed in groups of `LANES`, on which arithmetic is one
instruction. So a loop over a padded vector needs no remainder, no alias check and no vectoriser.
``vector + n`` moves on by `n` groups, and ``scalars(vector)[i]`` is a single double. `record_at`
gives the words of an array the names of a `Record`, and `take` hands out scratch memory.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from minippl.inference.kernels.records import LANES, Arena, Record, Vector
from minippl.jit.dialect import Intrinsic, address_of, kernel

_Record = TypeVar("_Record", bound=Record)
#: Writes an operation, given the builder and the operands.
_Emitter = Callable[..., ir.Value | None]

_GROUP = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)


class _Primitive(types.Type):
    def __init__(self, name: str, form: ir.Type):
        super().__init__(name)
        self.form = form


@register_model(_Primitive)
class _PrimitiveModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Primitive):
        super().__init__(manager, kind, kind.form)


_LANES = _Primitive("lanes", _GROUP)
VECTOR = _Primitive("vector", _GROUP.as_pointer())


def _define(function: object, result: types.Type, *kinds: types.Type) -> Callable[[_Emitter], None]:
    """Give `function` a meaning for these argument types, as ``emit(builder, *values)``."""

    def matches(given: tuple[types.Type, ...]) -> bool:
        return tuple(map(types.unliteral, given)) == kinds

    typers = {
        1: lambda a: result if matches((a,)) else None,
        2: lambda a, b: result if matches((a, b)) else None,
        3: lambda a, b, c: result if matches((a, b, c)) else None,
    }

    def register(emit: _Emitter) -> None:
        type_callable(function)(lambda _: typers[len(kinds)])
        classes = [types.Integer if kind == types.int64 else kind for kind in kinds]
        lower_builtin(function, *classes)(lambda _c, builder, _s, values: emit(builder, *values))

    return register


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _GROUP:
        return value
    first = builder.insert_element(_GROUP(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _arithmetic(instruction: str) -> _Emitter:
    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        a, b = _spread(builder, a), _spread(builder, b)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    return emit


for _name in ("add", "sub", "mul"):
    for _left in (_LANES, types.float64):
        _define(getattr(operator, _name), _LANES, _left, _LANES)(_arithmetic(f"f{_name}"))
    _define(getattr(operator, f"i{_name}"), _LANES, _LANES, _LANES)(_arithmetic(f"f{_name}"))


@_define(operator.add, VECTOR, VECTOR, types.int64)
def _advance(builder: ir.IRBuilder, vector: ir.Value, index: ir.Value) -> ir.Value:
    return builder.gep(vector, [index])


@_define(operator.ne, types.boolean, VECTOR, VECTOR)
def _differ(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", a, b)


@_define(operator.getitem, _LANES, VECTOR, types.int64)
def _load(builder: ir.IRBuilder, vector: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load(builder.gep(vector, [index]), align=8)


@_define(operator.setitem, types.none, VECTOR, types.int64, _LANES)
def _store(builder: ir.IRBuilder, vector: ir.Value, index: ir.Value, value: ir.Value) -> None:
    builder.store(value, builder.gep(vector, [index]), align=8)


@intrinsic
def zeros(_typing: object) -> Intrinsic:
    """A group of zeros."""
    return _LANES(), lambda *_: _GROUP(None)


@intrinsic
def larger(_typing: object, a: types.Type, b: types.Type) -> Intrinsic:
    """The larger of two groups, lane by lane."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(a, b), generate


@intrinsic
def largest_lane(_typing: object, group: types.Type) -> Intrinsic:
    """The largest number in a group."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        best, *others = (builder.extract_element(arguments[0], _INDEX(i)) for i in range(LANES))
        for other in others:
            best = builder.select(builder.fcmp_ordered(">", other, best), other, best)
        return best

    return types.float64(group), generate


def _fold(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, left: list[int], right: list[int]
) -> ir.Value:
    picks = (builder.shuffle_vector(a, b, _INDICES(order)) for order in (left, right))
    return builder.fadd(*picks)


@intrinsic
def total(_typing: object, group: types.Type) -> Intrinsic:
    """The sum of a group."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        pairs = _fold(builder, arguments[0], arguments[0], [0, 1, 0, 1], [2, 3, 2, 3])
        return builder.fadd(*(builder.extract_element(pairs, _INDEX(i)) for i in (0, 1)))

    return types.float64(group), generate


@intrinsic
def totals(
    _typing: object, a: types.Type, b: types.Type, c: types.Type, d: types.Type, count: types.Type
) -> Intrinsic:
    """The group of the sums of four groups, with zeros after the first `count`."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        pairs = arguments[:2], arguments[2:4]
        halves = [_fold(builder, x, y, [0, 4, 2, 6], [1, 5, 3, 7]) for x, y in pairs]
        sums = _fold(builder, halves[0], halves[1], [0, 1, 4, 5], [2, 3, 6, 7])
        limit = _spread(builder, builder.sitofp(arguments[4], ir.DoubleType()))
        kept = builder.fcmp_ordered("<", _GROUP([0.0, 1.0, 2.0, 3.0]), limit)
        return builder.select(kept, sums, _GROUP(None))

    return _LANES(a, b, c, d, count), generate


def _cast_to(result: types.Type) -> Any:
    def cast(_typing: object, source: types.Type) -> Intrinsic:
        def generate(
            context: Any, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
        ) -> ir.Value:
            address = address_of(context, builder, source, arguments[0])
            return builder.bitcast(address, context.get_value_type(result))

        return result(source), generate

    return intrinsic(cast)


#: The start of a contiguous array, as a `Vector`.
vector_at = _cast_to(VECTOR)
#: The start of the state of a random generator.
words_at = _cast_to(types.CPointer(types.uint64))
#: Scratch memory, as integers.
integers = _cast_to(types.CPointer(types.int64))
#: A vector's single doubles.
scalars = _cast_to(types.CPointer(types.float64))


@intrinsic
def before(_typing: object, vector: types.Type) -> Intrinsic:
    """A pointer to the double before a vector's first."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        first = builder.bitcast(arguments[0], ir.DoubleType().as_pointer())
        return builder.gep(first, [ir.IntType(64)(-1)])

    return types.CPointer(types.float64)(vector), generate


_FIELD_TYPES = {
    "float": types.float64,
    "int": types.int64,
    "bool": types.boolean,
    "array": VECTOR,
    "vector": VECTOR,
    "density": types.UniTuple(types.int64, 3),
}


def record_at(record: type[_Record]) -> Callable[[Any], _Record]:
    """A function for kernels that views the words of `Record.pack` as this record."""
    return _cast_to(_record_type(record))


@functools.cache
def _record_type(record: type[Record]) -> _Primitive:
    """A pointer to words, with the record's attributes. numba's own records hold no pointers."""
    pointer = _Primitive(f"{record.__module__}.{record.__name__}", ir.IntType(64).as_pointer())
    kinds = {
        name: _FIELD_TYPES[field.kind] if isinstance(field.kind, str) else _record_type(field.kind)
        for name, field in record.fields.items()
    }

    def locate(context: Any, builder: ir.IRBuilder, start: ir.Value, name: str) -> ir.Value:
        word = builder.gep(start, [_INDEX(record.fields[name].offset)])
        if not isinstance(record.fields[name].kind, str):
            return word
        return builder.bitcast(word, context.get_data_type(kinds[name]).as_pointer())

    @infer_getattr
    class Fields(AttributeTemplate):
        key = pointer

        def generic_resolve(self, _kind: types.Type, name: str) -> types.Type | None:
            return kinds.get(name)

    @lower_getattr_generic(pointer)
    def get(
        context: Any, builder: ir.IRBuilder, _kind: types.Type, start: ir.Value, name: str
    ) -> ir.Value:
        place = locate(context, builder, start, name)
        if not isinstance(record.fields[name].kind, str):
            return place
        return context.unpack_value(builder, kinds[name], place)

    @lower_setattr_generic(pointer)
    def put(
        context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value], name: str
    ) -> None:
        value = context.cast(builder, values[1], signature.args[1], kinds[name])
        context.pack_value(builder, kinds[name], value, locate(context, builder, values[0], name))

    return pointer


@kernel
def take(arena: Arena, size: int) -> Vector:
    """Scratch memory of `size` groups. It is only counted, so `arena.start` may point nowhere."""
    arena.used += size
    return arena.start + (arena.used - size)
