"""What NumPy and SciPy cannot hand to us. Each works on plain arrays too."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph import elementwise as ew
from minippl.graph import linalg, loops
from minippl.graph.axes import merge_labels, refuse_reordered
from minippl.graph.context import inside_loop
from minippl.graph.exponential import EXPM
from minippl.graph.interpreter import evaluate
from minippl.graph.node import INPUT, Node, constant, placeholder, topological
from minippl.graph.numpy_calls import arranging, products, reducing
from minippl.graph.numpy_calls.table import Axis
from minippl.graph.traced import Tensor, Traced, as_node, as_value, is_traced, is_truth, labels_on
from minippl.graph.trees import DifferentTrees, leaves, leaves_like, with_leaves
from minippl.limits import check_memory

# In a scan, a list is an array.
_NESTING = (tuple,)


def settled(nodes: Sequence[Node]) -> list[Any]:
    """Plain arrays if `nodes` depend on no input, and otherwise traced ones."""
    if any(node.op is INPUT for node in topological(nodes)):
        return [Traced(node) for node in nodes]
    return [np.array(value)[()] for value in evaluate(nodes)]


def _like_input(result: Traced, *inputs: Any) -> Tensor:
    return result if is_traced(inputs) else settled([result.node])[0]


def logsumexp(a: Tensor, axis: Axis = None, b: Tensor = None, keepdims: bool = False) -> Tensor:
    """``log(sum(b * exp(a)))`` along `axis`, without overflow. `b` must not be negative."""
    merge_labels(labels_on(a), labels_on(b))
    with np.errstate(divide="ignore"):
        terms = as_value(a) if b is None else as_value(a) + np.log(as_value(b))
    return _like_input(reducing.logsumexp(terms, axis, keepdims=keepdims), terms)


def softmax(x: Tensor, axis: Axis = None) -> Tensor:
    """``exp(x)``, scaled to sum to 1 along `axis`; as in SciPy, the default is over all of `x`."""
    x = as_value(x)
    weights = np.exp(x - stop_gradient(np.max(x, axis=axis, keepdims=True)))
    return weights / np.sum(weights, axis=axis, keepdims=True)


def stop_gradient(x: Tensor) -> Tensor:
    """`x`, treated as a constant by derivatives."""
    return Traced(ew.stop_gradient(as_node(x)), None, is_truth(x)) if is_traced(x) else x


def solve_triangular(a: Tensor, b: Tensor, trans: int | str = 0, lower: bool = False) -> Tensor:
    """Solve ``a @ x = b``, or ``a.T @ x = b`` with ``trans=1``, reading one triangle of `a`.

    As in SciPy, the default is the upper triangle: pass ``lower=True`` for a Cholesky factor.
    """
    if trans not in (0, 1, 2, "N", "T", "C"):
        raise ModelError(f"trans must be 0, 1, 'N' or 'T', not {trans!r}.")
    refuse_reordered([labels_on(a), labels_on(b)])
    matrices = Traced(products.square_matrices(a, "solve_triangular"))
    transposed = (trans in (0, "N")) != bool(lower)
    solution = products.solved(
        lambda matrix, columns: linalg.solve_lower(matrix, columns, transposed),
        (matrices if lower else matrices.mT).node,
        b,
    )
    return _like_input(solution, a, b)


def take(a: Tensor, indices: Tensor, axis: int | None = None) -> Tensor:
    """Like `numpy.take`, but `indices` may be latent while `a` is plain data."""
    if not is_traced(indices):
        whole = as_value(indices, "The index")
        if not np.array_equal(whole, np.floor(whole)):
            raise ModelError("The index of mp.take must be whole numbers.")
        indices = whole.astype(np.intp)
    return _typed_like(_like_input(arranging.take(a, indices, axis), a, indices), a)


def _typed_like(x: Tensor, like: Any) -> Tensor:
    return x.astype(bool) if is_truth(like) else x


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Run ``step(carry, x) -> (carry, y)`` for each row `x` of `xs`; return ``(carry, ys)``.

    `step` is traced once and compiled as a loop, so compile time ignores the length. `carry`, `x`
    and `y` may be tuples or dicts of arrays, and `y` may be None. With `length`, so may `xs`.
    With `reverse` the last row goes first, and `ys` stay in the order of `xs`.
    """
    given = leaves(xs, _NESTING)
    arrays = [as_node(x, "mp.scan's xs") for x in given]
    functools.reduce(merge_labels, [(labels_on(x) or (None,))[:1] for x in given], None)
    count = _number_of_steps(arrays, length)
    starts = leaves(init, _NESTING)
    firsts = [as_node(x, "mp.scan's init") for x in starts]
    began = placeholder(())
    carries = [placeholder(x.shape, "a loop's carry") for x in firsts]
    rows = {placeholder(x.shape[1:], "a loop's row"): x for x in arrays}
    row = [(x, is_truth(own)) for x, own in zip(rows, given)]

    def traced_step(truths: list[bool]) -> tuple[list[Any], Any]:
        carry = with_leaves(init, [Traced(x, None, b) for x, b in zip(carries, truths)], _NESTING)
        with inside_loop():
            result = step(carry, with_leaves(xs, [Traced(x, None, b) for x, b in row], _NESTING))
        return _checked_step(result, init, carries)

    def nodes_of(carried: list[Any], y: Tensor) -> list[Node]:
        return [as_node(x) for x in carried + leaves(y, _NESTING)]

    truths = [is_truth(x) for x in starts]
    carried, y = traced_step(truths)
    results = nodes_of(carried, y)
    if (later := [is_truth(x) for x in carried]) != truths:
        # Truth values add otherwise than numbers, so the first step may differ from the rest.
        carried, y = traced_step(later)
        if [is_truth(x) for x in carried] != later:
            raise ModelError(
                "Part of mp.scan's carry keeps changing between truth values and numbers. Give "
                "init the types that it keeps, or convert with .astype(float)."
            )
        is_first = placeholder(())
        rows[is_first] = constant(np.arange(count) == (count - 1 if reverse else 0))
        pairs = zip(results, nodes_of(carried, y))
        results = [new if new is old else ew.where(is_first, old, new) for old, new in pairs]

    updates, records = results[: len(carries)], results[len(carries) :]
    finals, histories = loops.make_scan(
        dict(zip(carries, firsts)), rows, updates, records, count, bool(reverse), began=began
    )
    likes = (carried if count else starts) + leaves(y, _NESTING)
    found = list(map(_typed_like, settled([*finals, *histories]), likes))
    return with_leaves(init, found, _NESTING), with_leaves(y, found[len(finals) :], _NESTING)


def _number_of_steps(arrays: Sequence[Node], length: int | None) -> int:
    lengths = {x.shape[:1] for x in arrays} | (set() if length is None else {(length,)})
    if len(lengths) != 1 or () in lengths or not (length is None or operator.index(length) >= 0):
        raise ModelError(
            "mp.scan steps along arrays of one length, such as np.arange(n), or takes length=n, "
            f"but xs has the shapes {[x.shape for x in arrays]} and length is {length}."
        )
    count = int(lengths.pop()[0])
    # The reverse pass keeps at least one number for each step.
    check_memory(8 * count, f"mp.scan with length={count:,}", "Take fewer steps.")
    return count


def _checked_step(result: object, init: object, carries: Sequence[Node]) -> tuple[list[Any], Any]:
    """The leaves of the new carry, in the order of `init`, and what the step records."""
    if not isinstance(result, tuple) or len(result) != 2:
        raise ModelError("An mp.scan step must return a pair (carry, y); y may be None.")
    try:
        carried = leaves_like(result[0], init)
    except DifferentTrees as error:
        raise ModelError(
            f"mp.scan's carry starts as {error.like!r}, but the step returns {error.tree!r}. Give "
            "init the form and the shapes that it keeps."
        ) from None
    if (shapes := [as_node(x).shape for x in carried]) != [x.shape for x in carries]:
        raise ModelError(
            f"mp.scan's carry starts with the shapes {[x.shape for x in carries]}, but the "
            f"step returns {shapes}. Give init the shapes that it keeps."
        )
    return carried, result[1]


def expm(a: Tensor) -> Tensor:
    """The exponential of a square matrix, or of each in a stack, as `scipy.linalg.expm` has it.

    ``expm(rates * t) @ y0`` solves the linear system ``dy/dt = rates @ y``, stiff or not.
    """
    matrices = products.square_matrices(a, "mp.expm")
    return _like_input(Traced(linalg.over_batches(lambda x: [EXPM(x)], matrices)[0]), a)
