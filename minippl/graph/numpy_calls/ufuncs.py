"""NumPy's ufuncs, and its other functions of one element at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph.axes import merge_labels
from minippl.graph.dispatch import UFUNCS, refuse
from minippl.graph.node import OPS, Node
from minippl.graph.numpy_calls.table import implements
from minippl.graph.traced import Tensor, Traced, as_node, as_traced, is_truth, labels_on


def _has_other_sign(rest: Node, divisor: Node) -> Node:
    """Where C's remainder differs from Python's, which takes the sign of the divisor."""
    return ew.not_equal(rest, 0) & ew.not_equal(rest < 0, divisor < 0)


def _remainder(x: Node, y: Node) -> Node:
    rest = ew.fmod(x, y)
    return ew.where(_has_other_sign(rest, y), rest + y, rest)


def _floor_divide(x: Node, y: Node) -> Node:
    rest = ew.fmod(x, y)
    whole = ew.rint((x - rest) / y) - _has_other_sign(rest, y)
    return ew.where(ew.equal(y, 0), ew.stop_gradient(x / y), whole)


def _signbit(x: Node) -> Node:
    return (x < 0) | (1 / x < 0)


def _on_booleans(op: Any) -> Tensor:
    """For numbers that stand for truth values. Any but 0 and 1 gives NaN, and never a guess."""

    def checked(*operands: Node) -> Node:
        result = op(*operands)
        for x in operands:
            binary = ew.equal(x, 0) | ew.equal(x, 1)
            if binary.value is not None and not binary.value.all():
                raise ModelError("&, |, ^ and ~ work on traced truth values, not on bits.")
            result = result if ew.is_boolean(x) else ew.where(binary, result, math.nan)
        return result

    return checked


def _logical_xor(x: Node, y: Node) -> Node:
    return ew.not_equal(ew.truth(x), ew.truth(y))


UFUNCS.update(
    {
        name: op
        for name, op in OPS.items()
        if isinstance(op, ew.Elementwise) and isinstance(getattr(np, name, None), np.ufunc)
    },
    greater=lambda x, y: x > y,
    greater_equal=lambda x, y: x >= y,
    positive=lambda x: x,
    conjugate=lambda x: x,
    fabs=ew.absolute,
    reciprocal=lambda x: 1 / x,
    float_power=ew.power,
    exp2=lambda x: ew.power(2, x),
    logaddexp2=lambda x, y: ew.logaddexp(x * math.log(2), y * math.log(2)) / math.log(2),
    deg2rad=lambda x: x * (math.pi / 180),
    radians=lambda x: x * (math.pi / 180),
    rad2deg=lambda x: x * (180 / math.pi),
    degrees=lambda x: x * (180 / math.pi),
    remainder=_remainder,
    floor_divide=_floor_divide,
    divmod=lambda x, y: (_floor_divide(x, y), _remainder(x, y)),
    modf=lambda x: (x - ew.trunc(x), ew.trunc(x)),
    fmax=lambda x, y: ew.where(ew.isnan(y) | (x >= y), x, y),
    fmin=lambda x, y: ew.where(ew.isnan(y) | (x <= y), x, y),
    signbit=_signbit,
    copysign=lambda x, y: ew.where(_signbit(y), -ew.absolute(x), ew.absolute(x)),
    heaviside=lambda x, y: ew.where(ew.equal(x, 0), y, ew.maximum(ew.sign(x), 0)),
    clip=lambda x, low, high: ew.minimum(ew.maximum(x, low), high),
    isfinite=ew.isfinite,
    isnan=ew.isnan,
    isinf=lambda x: ew.equal(ew.absolute(x), math.inf),
    logical_xor=_logical_xor,
    bitwise_and=_on_booleans(ew.logical_and),
    bitwise_or=_on_booleans(ew.logical_or),
    bitwise_xor=_on_booleans(_logical_xor),
    invert=_on_booleans(ew.logical_not),
)


@implements(np.where)
def where(condition: Tensor, *branches: Tensor) -> Traced:
    if len(branches) != 2:
        refuse("np.where with one argument")
    labels = None
    for x in (condition, *branches):
        labels = merge_labels(labels, labels_on(x))
    chosen = ew.where(as_node(condition), *map(as_node, branches))
    return Traced(chosen, labels, is_truth(branches))


@implements(np.piecewise)
def _piecewise(x: Tensor, condlist: Any, funclist: Any) -> Tensor:
    is_single = hasattr(condlist, "ndim") and condlist.ndim <= x.ndim
    conditions = [condlist] if is_single else list(condlist)
    values = [f(x) if callable(f) else f for f in funclist]
    otherwise = values.pop() if len(values) > len(conditions) else 0
    return np.zeros(x.shape) + _select(conditions[::-1], values[::-1], otherwise)


@implements(np.isin)
def _isin(
    element: Tensor, test_elements: Tensor, assume_unique: bool = False, invert: bool = False
) -> Tensor:
    found = np.any(as_traced(element)[..., None] == as_traced(test_elements).ravel(), -1)
    return ~found if invert else found


@implements(np.select)
def _select(condlist: Any, choicelist: Sequence[Tensor], default: Tensor = 0) -> Tensor:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@implements(np.clip)
def _clip(
    a: Tensor, a_min: Tensor = None, a_max: Tensor = None, *, min: Tensor = None, max: Tensor = None
) -> Tensor:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a.copy() if low is None and high is None else a
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@implements(np.round, np.around)
def _round(a: Tensor, decimals: int = 0) -> Tensor:
    power = 10.0 ** abs(decimals)  # which is exact, as its reciprocal is not
    return np.rint(a * power) / power if decimals >= 0 else np.rint(a / power) * power


@implements(np.sinc)
def _sinc(x: Tensor) -> Tensor:
    angle = np.pi * x
    return where(abs(angle) < 1e-4, 1 - angle**2 / 6, np.sin(angle) / angle)


@implements(np.nan_to_num)
def _nan_to_num(
    x: Tensor, copy: bool = True, nan: Tensor = 0.0, posinf: Tensor = None, neginf: Tensor = None
) -> Tensor:
    largest = np.finfo(np.float64).max
    replacements = [
        nan,
        largest if posinf is None else posinf,
        -largest if neginf is None else neginf,
    ]
    result = _select([np.isnan(x), x == np.inf, x == -np.inf], replacements, x)
    if copy or not x.shape:
        return result
    x[...] = result
    return x


@implements(np.isclose)
def _isclose(a: Tensor, b: Tensor, rtol: float = 1e-5, atol: float = 1e-8) -> Tensor:
    return (a == b) | (np.isfinite(b) & (abs(a - b) <= atol + rtol * abs(b)))


implements(np.real)(lambda x: x)
implements(np.fix)(np.trunc)
implements(np.isposinf)(lambda x: x == np.inf)
implements(np.isneginf)(lambda x: x == -np.inf)
implements(np.iscomplexobj)(lambda x: False)
implements(np.astype)(lambda x, dtype, copy=True: x.astype(dtype))
implements(np.copy)(lambda x: x.copy())
implements(np.result_type)(
    lambda *xs: np.result_type(*[x.dtype if isinstance(x, Traced) else x for x in xs])
)
implements(np.shape)(lambda x: as_traced(x).shape)
implements(np.ndim)(lambda x: as_traced(x).ndim)
implements(np.size)(lambda x, axis=None: x.size if axis is None else x.shape[axis])
