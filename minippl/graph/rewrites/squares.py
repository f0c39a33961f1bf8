"""A sum of squares that is linear in the data, reduced to its sufficient statistics.

If each row's residual is ``A[i] @ w``, with `A` data, the sum of squares is that of ``R @ w`` for
the small triangular factor `R` of `A`. Weights that vary by group get a factor for each group.

The factor's rounding errors are few, but they shift every residual the same way. So where the
residuals are tiny beside the data, as with a large offset, the sum is left as it was written.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import flatten_all
from minippl.graph.node import ONE, ZERO, Node, constant
from minippl.graph.reductions import total
from minippl.graph.rewrites.rows import (
    LEAST_SAVING,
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
# The most by which the terms of the best fit may exceed its residuals: five digits of sixteen.
_MOST_CANCELLATION = 1e5
# Columns that differ by less than this fraction differ only by rounding.
_COLLINEAR = 1e-12
# A slope this many standard errors from zero is taken to be real.
_SIGNIFICANT = 6
# The squares of data within this factor of 1 neither overflow nor vanish.
_LARGEST_DATA = 1e100


class Regressor(NamedTuple):
    """Data times a weight. No data stands for ones, and a matrix goes with a vector of weights.

    Any other weight is a scalar, or has an element for each group.
    """

    data: np.ndarray | None
    weight: Node
    #: Whether the data entered the sum with no latent factor, as the observations do.
    is_response: bool = False

    @property
    def is_matrix(self) -> bool:
        return self.data is not None and self.data.ndim == 2

    @property
    def is_column(self) -> bool:
        return self.data is not None and self.data.ndim == 1

    @property
    def varies(self) -> bool:
        return bool(self.weight.shape) and not self.is_matrix


def _free_of_data(terms: list[Regressor]) -> Node | None:
    return terms[0].weight if len(terms) == 1 and terms[0].data is None else None


def _scaled(terms: list[Regressor], factor: list[Regressor]) -> list[Regressor] | None:
    if len(factor) != 1 or factor[0].is_matrix:
        return None
    column, weight, _ = factor[0]
    if factor[0].varies and any(term.is_matrix for term in terms):
        return None
    if column is not None:
        terms = [
            x._replace(data=column if x.data is None else (x.data.T * column).T) for x in terms
        ]
    return [x._replace(weight=x.weight * weight) for x in terms]


def _added(terms: list[Regressor]) -> list[Regressor]:
    plain = [term.weight for term in terms if term.data is None]
    others = [term for term in terms if term.data is not None]
    if any(term.weight.value is not None for term in others):
        others = [term._replace(is_response=term.weight.value is not None) for term in others]
    return others + [Regressor(None, sum(plain, ZERO))] * bool(plain)


def _applied(op: ew.Elementwise, args: list[list[Regressor]]) -> list[Regressor] | None:
    weights = [_free_of_data(terms) for terms in args]
    if None not in weights:
        return [Regressor(None, op(*weights))]
    if op is ew.add:
        return _added(args[0] + args[1])
    if op is ew.negative or op is ew.subtract:
        negated = [x._replace(weight=-x.weight) for x in args[-1]]
        return _added(args[0] + negated) if op is ew.subtract else negated
    if op is ew.multiply:
        return _scaled(args[0], args[1]) or _scaled(args[1], args[0])
    if op is ew.divide and len(args[1]) == 1 and not args[1][0].is_matrix:
        data, weight, _ = args[1][0]
        return _scaled(args[0], [Regressor(None if data is None else 1 / data, 1 / weight)])
    return None


def _linear_form(steps: Sequence[Step], examples: np.ndarray) -> list[list[Regressor]] | None:
    forms: list[list[Regressor]] = []
    for step in steps:
        form: list[Regressor] | None
        if isinstance(step, Operation):
            form = _applied(step.op, [forms[k] for k in step.args])
        elif isinstance(step, Data):
            form = [Regressor(step.column, ONE)]
        elif isinstance(step, Product):
            form = [Regressor(*step)]
        else:
            form = [Regressor(None, step.at(examples) if isinstance(step, Lookup) else step)]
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
    groups = group([x.positions for x in lookups] or [np.zeros(1, np.intp)], count // LEAST_SAVING)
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
    # The observations go last, where what is left of them is the residual of the best fit.
    terms = sorted(forms[-1], key=lambda x: (not x.varies, x.is_response, x.is_column))
    varying = [term for term in terms if term.varies]
    shared = terms[len(varying) :]
    width = len(varying) + sum(term.weight.size for term in shared)
    if len(varying) > _MOST_VARYING_TERMS or 2 * (len(examples) * len(varying) + width) > count:
        return None
    data = [np.broadcast_to(1.0, count) if x.data is None else x.data for x in terms]
    sizes = [max(x.max(), -x.min()) for x in data]
    if not all(size == 0 or 1 / _LARGEST_DATA < size < _LARGEST_DATA for size in sizes):
        return None

    # Row k has what each column shares with what is new in column k, over all groups.
    pooled, residuals = np.zeros((width, width)), []
    if varying:
        columns = np.vstack([x.T for x in data])
        for k in range(len(varying)):
            along = _project_out(columns[k:], groups[1], len(examples))
            pooled[k, k:] = np.linalg.norm(along, axis=1)
            residuals.append(_combination(along, terms[k:]))
        data = list(columns[len(varying) :])
    if shared:
        triangle = _triangular_factor(data)
        pooled[len(varying) :, len(varying) :] = triangle
        residuals.append(_combination(triangle.T, shared))

    if _loses_digits(pooled, terms, len(examples), count):
        return None
    return sum((total(ew.square(residual * scale)) for residual in residuals), ZERO)


def _loses_digits(factor: np.ndarray, terms: Sequence[Regressor], groups: int, count: int) -> bool:
    widths = [term.weight.size if term.is_matrix else 1 for term in terms]
    slopes = np.repeat([groups if term.varies else 1 for term in terms], widths)
    # Where each term has a latent factor, any column of data may be the observations.
    responses = [term.is_response for term in terms]
    if not any(responses):
        responses = [term.is_column for term in terms]
    ends = np.cumsum(widths)[responses]
    return any(_cancels(factor[:end, :end], slopes[: end - 1], count) for end in ends)


def _cancels(factor: np.ndarray, slopes: np.ndarray, count: int) -> bool:
    """Whether fitting the last column by the others subtracts numbers that dwarf what is left.

    `slopes` says how many slopes each of the others has.
    """
    lengths, left = np.linalg.norm(factor, axis=0), abs(factor[-1, -1])
    units = factor[:-1, :-1] / np.where(lengths > 0, lengths, 1)[:-1]
    inverse = np.linalg.pinv(units, _COLLINEAR)
    # A predictor with a large offset and a real slope makes a large term, for another to cancel.
    sizes, errors = np.abs(inverse @ factor[:-1, -1]), np.linalg.norm(inverse, axis=1)
    real = sizes > (_SIGNIFICANT + np.sqrt(slopes)) * errors * left / np.sqrt(count)
    return bool(np.max(sizes[real], initial=lengths[-1]) > _MOST_CANCELLATION * left)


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
    factor: np.ndarray = np.zeros((0, width))
    rows = max(_ROWS_AT_ONCE, 4 * width)
    for start in range(0, len(data[0]), rows):
        block = np.column_stack([x[start : start + rows] for x in data])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


def _combination(columns: np.ndarray, terms: Sequence[Regressor]) -> Node:
    """The sum of the columns, each times its weight."""
    varying = [term.weight for term in terms if term.varies]
    shared = [term.weight for term in terms if not term.varies]
    residual = sum((constant(x) * weight for x, weight in zip(columns, varying)), ZERO)
    if not shared:
        return residual
    return residual + times_vector(columns[len(varying) :].T, flatten_all(shared))
