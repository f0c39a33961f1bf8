"""Expressions that are affine in some variables, as sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import is_reshape
from minippl.graph.node import Node, topological
from minippl.language.transport.factors import UNIT, Coefficients, Factors
from minippl.language.transport.linear import RULES, Link, Varies, check_entries, run_starts, runs

#: The column of the part that no variable multiplies.
OFFSET = -1
#: A row with this many entries is dense, and this many such rows are a term of low rank.
DENSE_ROW, FEW_ROWS = 64, 8
#: An offset this short is cheaper whole than as a sum of parts; and so is one this deep.
_SHORT_OFFSET, _DEEPEST_OFFSET = 32, 40
#: A part of an expression with more entries than this is read again if need be, and not kept.
_MOST_KEPT = 500_000


class Form(NamedTuple):
    """Row `row` has the term ``data * factors[factor] * variables[column]``, in any order."""

    size: int
    row: np.ndarray
    column: np.ndarray
    data: np.ndarray
    factor: np.ndarray

    def where(self, kept: np.ndarray) -> Form:
        """Some of the entries."""
        return Form(self.size, *(entries[kept] for entries in self[1:]))

    def row_lengths(self) -> np.ndarray:
        """The number of entries in each row, but for its offset."""
        return np.bincount(self.row[self.column != OFFSET], minlength=self.size)

    def plain_sums(self) -> np.ndarray:
        """For each row, whether all of its variables have the same data."""
        own = self.where(self.column != OFFSET)
        any_data = np.zeros(self.size)
        any_data[own.row] = own.data
        return np.bincount(own.row, own.data != any_data[own.row], self.size) == 0


def added(size: int, forms: Sequence[Form]) -> Form:
    """The sum of forms with the same rows."""
    if len(forms) == 1:
        return forms[0]
    empty = np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int)
    return Form(size, *map(np.concatenate, zip(empty, *(form[1:] for form in forms))))


def stacked(forms: Sequence[Form]) -> Form:
    """The rows of each form in turn."""
    starts = np.cumsum([0, *(form.size for form in forms)])
    size = int(starts[-1])
    return added(size, [x._replace(size=size, row=x.row + at) for x, at in zip(forms, starts)])


def offsets(coefficients: Coefficients) -> Form:
    """Rows that no variable enters."""
    data, factor = coefficients
    form = Form(len(data), np.arange(len(data)), np.full(len(data), OFFSET), data, factor)
    return form.where(data != 0)


def merged(form: Form) -> Form:
    """The same form, with one entry for each row, column and factor."""
    order = np.lexsort((form.factor, form.column, form.row))
    keys = np.array([form.row, form.column, form.factor])[:, order]
    firsts = np.flatnonzero(np.any(np.diff(keys, prepend=OFFSET - 1), axis=0))
    return form.where(order[firsts])._replace(data=np.add.reduceat(form.data[order], firsts))


def combined(
    form: Form, size: int, into: np.ndarray, source: np.ndarray, by: Coefficients, factors: Factors
) -> Form:
    """A form whose row ``into[i]`` gains row ``source[i]`` of `form`, times weight `i`."""
    lengths = np.bincount(form.row, minlength=form.size)
    counts = np.where(by.data != 0, lengths[source], 0)
    check_entries(counts.sum())
    link, within = runs(counts)
    entry = np.argsort(form.row, kind="stable")[run_starts(lengths)[source[link]] + within]
    factor = factors.product(form.factor[entry], by.factor[link])
    return Form(size, into[link], form.column[entry], form.data[entry] * by.data[link], factor)


class Reader:
    """Reads expressions as forms whose columns are the elements of `variables`, in turn."""

    def __init__(self, variables: Sequence[Node], varies: Varies, factors: Factors):
        self._varies, self._factors = varies, factors
        self._forms: dict[Node, Form] = {}
        #: Whether no entry has been left out so far.
        self.is_exact = True
        start = 0
        for node in variables:
            rows = np.arange(node.size)
            ones, unit = np.ones(node.size), np.full(node.size, UNIT)
            self._forms[node] = Form(node.size, rows, start + rows, ones, unit)
            start += node.size

    def read(self, node: Node, with_offset: bool = True) -> Form:
        """The form of an affine expression. A reader must always be asked in the same way."""
        steps = list(filter(self._varies, topological([node], self._forms)))
        last_reader = {arg: step for step in steps for arg in step.args}
        large = set()
        for step in steps:
            self._forms[step] = self._form_of(step, with_offset)
            if len(self._forms[step].row) > _MOST_KEPT:
                large.add(step)
            for arg in large.intersection(step.args):
                if last_reader[arg] is step:
                    del self._forms[arg]
        return self._forms[node] if self._varies(node) else added(node.size, [])

    def _form_of(self, node: Node, with_offset: bool) -> Form:
        if is_reshape(node):
            return self._forms[node.args[0]]
        parts = []
        for link in RULES[node.op].links(node, self._varies, self._factors):
            if self._varies(link.operand):
                parts.append(self._follow(link, node, self._sparse_part(link.operand, node)))
            elif with_offset:
                parts.append(self._follow(link, node, self._offset(link.operand)))
        form = added(node.size, parts)
        check_entries(len(form.row))
        # Repeated entries do no harm until they breed, as in a recurrence or a chain of products.
        may_breed = node.op is linalg.matmul or node.size <= FEW_ROWS < len(form.row)
        has_grown = len(form.row) > sum(arg.size for arg in node.args)
        return merged(form) if may_breed and has_grown else form

    def _follow(self, link: Link, node: Node, form: Form) -> Form:
        return combined(form, node.size, link.into, link.source, link.weight, self._factors)

    def _sparse_part(self, operand: Node, node: Node) -> Form:
        """A long sum that enters a long array, as in ``x - x.mean()``, is left out.

        It would make every row dense. The metric makes up for the one direction that is missed. Of
        many long rows, which may be a regression, only plain sums are left out.
        """
        form = self._forms[operand]
        are_few = operand.size <= FEW_ROWS
        if node.size < DENSE_ROW * (1 if are_few else operand.size):
            return form
        is_long = form.row_lengths() >= DENSE_ROW
        is_left_out = is_long if are_few else is_long & form.plain_sums()
        kept = ~is_left_out[form.row] | (form.column == OFFSET)
        self.is_exact &= bool(kept.all())
        return form.where(kept)

    def _offset(self, node: Node, depth: int = 0) -> Form:
        """An expression of the other latents. Sums are taken apart, so that rows share factors."""
        if node.value is None and node.size > _SHORT_OFFSET and depth < _DEEPEST_OFFSET:
            if is_reshape(node):
                return self._offset(node.args[0], depth + 1)
            if node.op in (ew.add, ew.subtract) or _is_thin_product(node):
                links = RULES[node.op].links(node, lambda x: x.value is None, self._factors)
                parts = [self._follow(x, node, self._offset(x.operand, depth + 1)) for x in links]
                form = added(node.size, parts)
                if len(form.row) <= _SHORT_OFFSET * node.size:
                    return form
        return offsets(self._factors.split(node))


def _is_thin_product(node: Node) -> bool:
    """Whether `node` is data with few columns times something."""
    if node.op is not linalg.matmul or node.args[0].shape[1] > _SHORT_OFFSET:
        return False
    return any(arg.value is not None for arg in node.args)
