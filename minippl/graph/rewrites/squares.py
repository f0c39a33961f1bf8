"""A sum of squares that is linear in the data, reduced to its sufficient statistics.

If each row's residual is ``A[i] @ w``, with `A` data, the sum of squares is that of ``R @ w`` for
the small triangular factor `R` of `A`. Unlike ``A.T @ A``, the factor loses no more digits than the
residuals themselves would. Weights that vary by group get a factor for each group.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import flatten_all
from minippl.graph.node import ONE, ZERO, Node, constant
from minippl.graph.reductions import total
from minippl.graph.rewrites.rows import (
    Data,
    Lookup,
    Operation,
    Product,
    Step,
    group,
    rounded_up,
    times_vector,
)

_ROWS_AT_ONCE = 2048
_MOST_TERMS, _MOST_VARYING_TERMS = 200, 8


class Term(NamedTuple):
    """Data times a weight. No data stands for ones, and a matrix goes with a vector of weights.

    Any other weight is a scalar, or has an element for each group.
    """

    data: np.ndarray | None
    weight: Node

    @property
    def is_matrix(self) -> bool:
        return self.data is not None and self.data.ndim == 2

    @property
    def varies(self) -> bool:
        return bool(self.weight.shape) and not self.is_matrix


def _free_of_data(terms: list[Term]) -> Node | None:
    return terms[0].weight if len(terms) == 1 and terms[0].data is None else None


def _scaled(terms: list[Term], factor: list[Term]) -> list[Term] | None:
    if len(factor) != 1 or factor[0].is_matrix:
        return None
    column, weight = factor[0]
    if factor[0].varies and any(term.is_matrix for term in terms):
        return None
    if column is not None:
        terms = [Term(column if x is None else (x.T * column).T, own) for x, own in terms]
    return [Term(data, own * weight) for data, own in terms]


def _added(terms: list[Term]) -> list[Term]:
    plain = [term.weight for term in terms if term.data is None]
    others = [term for term in terms if term.data is not None]
    return others + [Term(None, sum(plain, ZERO))] * bool(plain)


def _applied(op: ew.Elementwise, args: list[list[Term]]) -> list[Term] | None:
    weights = [_free_of_data(terms) for terms in args]
    if None not in weights:
        return [Term(None, op(*weights))]
    if op is ew.add:
        return _added(args[0] + args[1])
    if op is ew.negative or op is ew.subtract:
        negated = [Term(data, -weight) for data, weight in args[-1]]
        return _added(args[0] + negated) if op is ew.subtract else negated
    if op is ew.multiply:
        return _scaled(args[0], args[1]) or _scaled(args[1], args[0])
    if op is ew.divide and len(args[1]) == 1 and not args[1][0].is_matrix:
        data, weight = args[1][0]
        return _scaled(args[0], [Term(None if data is None else 1 / data, 1 / weight)])
    return None


def _linear_form(steps: Sequence[Step], examples: np.ndarray) -> list[list[Term]] | None:
    forms: list[list[Term]] = []
    for step in steps:
        form: list[Term] | None
        if isinstance(step, Operation):
            form = _applied(step.op, [forms[k] for k in step.args])
        elif isinstance(step, Data):
            form = [Term(step.column, ONE)]
        elif isinstance(step, Product):
            form = [Term(*step)]
        else:
            form = [Term(None, step.at(examples) if isinstance(step, Lookup) else step)]
        if form is None or len(form) > _MOST_TERMS:
            return None
        forms.append(form)
    return forms


def sum_of_squares(steps: list[Step], count: int) -> Node | None:
    """The sum over rows of the square of the last step, if it can be had much more cheaply."""
    # An outermost scalar factor stays outside, where it multiplies fewer numbers.
    scale, last = ONE, steps[-1]
    if isinstance(last, Operation) and last.op is ew.multiply:
        for k, other in last.args, last.args[::-1]:
            if isinstance(factor := steps[k], Node):
                scale, steps = factor, steps[: other + 1]
                break

    lookups = [step for step in steps if isinstance(step, Lookup)]
    groups = group([x.positions for x in lookups] or [np.zeros(1, np.intp)], count // 3)
    if groups is None:
        return None
    examples = groups[0]
    if not all(lookup.is_whole(examples) for lookup in lookups):
        # Spare groups repeat a real one, with no rows of their own.
        examples = np.resize(examples, rounded_up(len(examples)))
    with np.errstate(all="ignore"):
        forms = _linear_form(steps, examples)
    if forms is None:
        return None
    varying = [term for term in forms[-1] if term.varies]
    shared = [term for term in forms[-1] if not term.varies]
    width = len(varying) + sum(term.weight.size for term in shared)
    if len(varying) > _MOST_VARYING_TERMS or 2 * (len(examples) * len(varying) + width) > count:
        return None
    data = [np.broadcast_to(1.0, count) if x is None else x for x, _ in varying + shared]
    # Their squares must neither overflow nor vanish.
    sizes = [max(x.max(), -x.min()) for x in data]
    if not all(size == 0 or 1e-100 < size < 1e100 for size in sizes):
        return None

    squares = ZERO
    if varying:
        columns = np.vstack([x.T for x in data])
        for k in range(len(varying)):
            along = _project_out(columns[k:], groups[1], len(examples))
            residual = _combination(along, varying[k:] + shared)
            squares = squares + total(ew.square(residual * scale))
        data = list(columns[len(varying) :])
    if shared:
        residual = _combination(_triangular_factor(data).T, shared)
        squares = squares + total(ew.square(residual * scale))
    return squares


def _project_out(columns: np.ndarray, kinds: np.ndarray, count: int) -> np.ndarray:
    """One step of modified Gram-Schmidt in every group. Returns that row of each group's factor."""
    lengths = np.sqrt(np.bincount(kinds, columns[0] ** 2, count))
    unit = columns[0] / np.where(lengths > 0, lengths, 1)[kinds]
    along = np.zeros((len(columns), count))
    along[0] = lengths
    for k in range(1, len(columns)):
        # The second pass removes what rounding left of a large offset.
        for _ in range(2):
            share = np.bincount(kinds, unit * columns[k], count)
            columns[k] -= share[kinds] * unit
            along[k] += share
    return along


def _triangular_factor(data: Sequence[np.ndarray]) -> np.ndarray:
    """By blocks of rows, which stay in the cache and need no second copy of the data."""
    width = sum(1 if x.ndim == 1 else x.shape[1] for x in data)
    factor: Any = np.zeros((0, width))
    rows = max(_ROWS_AT_ONCE, 4 * width)
    for start in range(0, len(data[0]), rows):
        block = np.column_stack([x[start : start + rows] for x in data])
        factor = np.linalg.qr(np.vstack([factor, block]), mode="r")
    return factor


def _combination(columns: np.ndarray, terms: Sequence[Term]) -> Node:
    """The sum of the columns, each times its weight."""
    varying = [term.weight for term in terms if term.varies]
    shared = [term.weight for term in terms if not term.varies]
    residual = sum((constant(x) * weight for x, weight in zip(columns, varying)), ZERO)
    if not shared:
        return residual
    return residual + times_vector(columns[len(varying) :].T, flatten_all(shared))
