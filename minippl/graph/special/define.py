"""The two ways to define a special function: by a formula of our own, or by SciPy's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.dispatch import UFUNCS
from minippl.graph.node import Node, constant
from minippl.graph.traced import Tensor, Traced, as_value, call_ufunc, is_traced

Function = Callable[..., Any]


def _on_nodes(function: Function) -> Callable[..., Node]:
    def build(*nodes: Node) -> Node:
        result = function(*map(Traced, nodes))
        return result.node if is_traced(result) else constant(result)

    return build


def _offered(
    name: str,
    plain: Function,
    partials: Sequence[Function | None],
    sigmoid: bool,
    *,
    expand: Callable[..., Node] | None = None,
    c_function: str | None = None,
) -> Function:
    op = ew.Elementwise(
        name,
        plain,
        *[partial and _on_nodes(partial) for partial in partials],
        expand=expand,
        c_function=c_function,
        breaks=ew.Break if sigmoid else None,
        # Any argument of a special function may have a pole, for all that is known here.
        singular=[k for k, partial in enumerate(partials) if partial],
    )
    return offer(name, op, plain)


def offer(name: str, build: Callable[..., Node], plain: Function) -> Function:
    """Enter `build` as the ufunc of this name, and return a function of plain or traced values."""
    UFUNCS[name] = build

    def function(*values: Tensor) -> Tensor:
        if is_traced(values):
            return call_ufunc(name, values)
        arrays = [
            x if isinstance(x, np.ndarray) and x.dtype == float else as_value(x) for x in values
        ]
        with np.errstate(all="ignore"):
            return np.asarray(plain(*arrays))[()]

    function.__name__ = name
    return function


def composed(name: str, formula: Function) -> Function:
    """A function made of others, whose derivatives follow from theirs."""
    return offer(name, _on_nodes(formula), formula)


def primitive(
    name: str,
    formula: Function,
    *partials: Function | None,
    plain: Function | None = None,
    sigmoid: bool = False,
) -> Function:
    """An operation with derivatives of its own, which native code computes by `formula`.

    Each partial takes the result and the arguments. A `sigmoid` rises around 0.
    """
    return _offered(name, plain or formula, partials, sigmoid, expand=_on_nodes(formula))


def from_scipy(
    name: str, *partials: Function | None, c_function: str | None = None, sigmoid: bool = False
) -> Function:
    """The ufunc of this name in `scipy.special`, which is imported when it is first needed."""

    def plain(*values: Tensor) -> Tensor:
        return getattr(import_module("scipy.special"), name)(*values)

    return _offered(name, plain, partials, sigmoid, c_function=c_function or f"scipy.{name}")


def polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """Horner's rule, from the highest power down."""
    total: Tensor = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def slope_in_order(function: Function, position: int, args: Sequence[Any], scale: Tensor) -> Tensor:
    """A derivative that has no closed form, by a central difference.

    `scale` is the distance over which the function changes. The relative error is near 1e-9.
    """
    signs = np.reshape([-1.0, 1.0], (2,) + (1,) * max(np.ndim(x) for x in args))
    step, moved = 1e-5 * scale, list(args)
    moved[position] = args[position] + step * signs
    return np.sum(signs * function(*moved), axis=0) / (2 * step)
