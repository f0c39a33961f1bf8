"""Where NumPy hands us a call on a traced value: the options that all share, and result types."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph.axes import refuse_reordered
from minippl.graph.dispatch import FUNCTIONS, TESTS, refuse
from minippl.graph.numpy_calls.table import cast, implements
from minippl.graph.traced import Traced, as_traced, call_ufunc, is_truth, labels_on, stays_sparse
from minippl.graph.trees import leaves, map_leaves

#: Functions that pair the elements of their arguments by position, and keep no labels.
_PAIRING = {np.inner, np.vdot, np.einsum, np.tensordot, np.cross, np.linalg.solve}
_PAIRING |= {np.stack, np.vstack, np.column_stack, np.dstack, np.trapezoid, np.select}


@implements("__array_ufunc__")
def _ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    name, out = ufunc.__name__, options.pop("out", None)
    if method in ("__call__", "outer"):
        if unknown := options.keys() - {"dtype", *["where"] * bool(out)}:
            refuse(f"np.{name} with {', '.join(sorted(unknown))}=")
        if method == "outer":
            a, b = map(as_traced, inputs)
            inputs = a[(..., *[None] * b.ndim)], b
        if (dtype := options.get("dtype")) is None or name in TESTS:
            result = call_ufunc(name, tuple(inputs))
        else:
            result = call_ufunc(name, tuple([cast(x, dtype) for x in inputs]))
            result = map_leaves(lambda x: cast(x, dtype), result)
        if "where" in options:
            result = FUNCTIONS[np.where](options["where"], result, out[0])
    elif f"{name}.{method}" in FUNCTIONS:
        result = _called(FUNCTIONS[f"{name}.{method}"], f"np.{name}.{method}", inputs, options)
        result = _typed_as_numpy(result, getattr(ufunc, method), inputs, options)
    else:
        refuse(f"np.{name}.{method}")
    if out is None:
        return result
    if not isinstance(out[0], Traced):
        raise ModelError(
            "A traced value cannot be written into a plain NumPy array. Write a = a + b, not "
            "a += b."
        )
    out[0][...] = result
    return out[0]


@implements("__array_function__")
def _function(function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]) -> Any:
    name = f"{function.__module__.replace('numpy', 'np')}.{function.__name__}"
    if function not in FUNCTIONS:
        refuse(name)
    if ("sparse", function) in FUNCTIONS and any(map(stays_sparse, args)):
        return _called(FUNCTIONS["sparse", function], name, args, options)
    if function in _PAIRING:
        refuse_reordered(map(labels_on, leaves(args)))
    result = _called(FUNCTIONS[function], name, args, options)
    return _typed_as_numpy(result, function, args, options)


def _called(
    ours: Callable[..., Any], name: str, args: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    try:
        return ours(*args, **options)
    except TypeError:
        # Ours may hand its options on, so the way to find the one that it lacks is to try.
        for option in options:
            with contextlib.suppress(TypeError):
                ours(*args, **{key: value for key, value in options.items() if key != option})
                refuse(f"{name} with the argument {option!r}")
        if len(options) > 1:
            refuse(f"{name} with the arguments {', '.join(map(repr, options))}")
        raise


def _typed_as_numpy(
    result: Any, function: Callable[..., Any], args: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """Of truth values, some functions give numbers and some truth values. NumPy is asked which."""
    if type(result) is not Traced or result.boolean or any(map(_is_number, args)):
        return result
    given = leaves([args, options])
    traced = [x for x in given if type(x) is Traced]
    if (
        not traced
        or not is_truth(traced)
        or any(callable(x) and type(x) is not type for x in given)
    ):
        return result
    plain_args, plain_options = map_leaves(
        lambda x: np.zeros(x.shape, bool) if type(x) is Traced else x, (args, options)
    )
    try:
        with np.errstate(all="ignore"):
            kind = np.result_type(function(*plain_args, **plain_options))
    except (TypeError, ValueError, ArithmeticError):  # we take some calls that NumPy does not
        return result
    return result.astype(bool) if kind == np.bool_ else result


def _is_number(x: object) -> bool:
    return type(x) is Traced and not x.boolean
