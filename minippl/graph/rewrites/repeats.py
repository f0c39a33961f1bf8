"""Work on rows that repeat, as those of ``table[index]`` do, is done once for each distinct row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    Stride,
    broadcast_to,
    flatten_all,
    is_reshape,
    parts_of,
    positions_in,
    reshape,
    select,
    view,
)
from minippl.graph.node import ZERO, Node, constant, topological, with_args
from minippl.graph.reductions import Reduction, largest, total
from minippl.graph.rewrites.rows import FEWEST_ROWS, LEAST_SAVING, group


class Repeated(NamedTuple):
    """The array ``np.take(core, kinds, axis)``, in which every row of `core` is used.

    `axis` counts from the end, as broadcasting does.
    """

    core: Node
    kinds: np.ndarray
    axis: int

    def rows(self, wanted: np.ndarray) -> Node:
        return select(self.core, np.take(positions_in(self.core), wanted, self.axis))


def once_for_each_row(outputs: Sequence[Node]) -> Sequence[Node]:
    """`outputs`, with row-wise work moved in front of the look-ups of rows."""
    order = topological(outputs)
    if not any(map(_may_repeat_rows, order)):
        return outputs
    new: dict[Node, Node] = {}
    forms: dict[Node, Repeated] = {}

    def whole(node: Node) -> Node:
        if node not in new:
            form = forms[node]
            single = form.core.shape[form.axis] == 1
            new[node] = broadcast_to(form.core, node.shape) if single else form.rows(form.kinds)
        return new[node]

    for node in order:
        found: Repeated | Node | None = None
        if not forms.keys().isdisjoint(node.args):
            found = _passed_on(node, [forms.get(x) or whole(x) for x in node.args])
        elif node.op is total:
            found = _weighted_sum(node, forms)
        if isinstance(found, Repeated):
            forms[node] = found
            continue
        if found is None:
            found = with_args(node, tuple(map(whole, node.args)))
        new[node] = found
        if form := _looked_up(found) if _may_repeat_rows(found) else _mostly_zero(found):
            forms[node] = form
    return [whole(node) for node in outputs]


def _may_repeat_rows(node: Node) -> bool:
    if not node.op.picks or node.ndim < 2 or max(node.shape) < FEWEST_ROWS:
        return False
    if node.op is VIEW:
        return any(n >= FEWEST_ROWS and not step for n, step in zip(node.shape, node.attrs.steps))
    return node.args[1].value is not None and node.size > max(node.shape)


def _looked_up(node: Node) -> Repeated | None:
    table = node.args[0]
    for axis in sorted(range(-node.ndim, 0), key=lambda axis: -node.shape[axis]):
        length, shape = node.shape[axis], list(node.shape)
        if length < FEWEST_ROWS:
            break
        if node.op is VIEW and not node.attrs.steps[axis]:
            shape[axis] = 1
            return Repeated(view(table, tuple(shape), node.attrs), np.zeros(length, np.intp), axis)
        if node.op is GATHER:
            rows = np.moveaxis(node.args[1].value, axis, 0)
            firsts = rows[(slice(None), *[0] * (node.ndim - 1))].astype(np.intp)
            found = group([firsts], length // LEAST_SAVING)
            if found and np.array_equal(rows, rows[found[0]][found[1]]):
                positions = np.moveaxis(rows[found[0]], 0, axis).astype(np.intp)
                return Repeated(select(table, positions), found[1], axis)
    return None


def _mostly_zero(node: Node) -> Repeated | None:
    """A vector of zeros with a sum at one place."""
    if node.op is not SCATTER or node.ndim != 1 or node.size < FEWEST_ROWS or len(node.args) > 1:
        return None
    ((values, place),) = parts_of(node)
    if not isinstance(place, Stride) or any(place.steps):
        return None
    kinds = (np.arange(node.size) == place.offset).astype(np.intp)
    return Repeated(flatten_all([ZERO, total(values)]), kinds, -1)


def _passed_on(node: Node, args: Sequence[Repeated | Node]) -> Repeated | Node | None:
    """`node` in terms of the distinct rows of its arguments, if it can be."""
    if isinstance(node.op, ew.Elementwise):
        return _elementwise(node, args)
    if node.op is linalg.matmul:
        return _multiplied(*args)
    form = args[0]
    if not isinstance(form, Repeated):
        return None
    if node.op is total or node.op is largest:
        assert isinstance(node.op, Reduction)
        return _reduced(node.op, node.attrs, form)
    if is_reshape(node):
        return _reshaped(node, form)
    if node.op is GATHER and (positions := GATHER.picked_positions(node)) is not None:
        index = list(np.unravel_index(positions, node.args[0].shape))
        index[form.axis] = form.kinds[index[form.axis]]
        return select(form.core, np.asarray(np.ravel_multi_index(index, form.core.shape)))
    return None


def _elementwise(node: Node, args: Sequence[Repeated | Node]) -> Repeated | None:
    forms = [x for x in args if isinstance(x, Repeated)]
    axis, kinds = forms[0].axis, forms[0].kinds
    plain = {x: _one_row(x, axis) for x in args if isinstance(x, Node)}
    if any(form.axis != axis for form in forms) or None in plain.values():
        return None
    examples = None
    if any(form.kinds is not kinds for form in forms):
        if not (found := group([form.kinds for form in forms], len(kinds) // LEAST_SAVING)):
            return None
        examples, kinds = found

    def core(x: Repeated | Node) -> Node | None:
        if isinstance(x, Node):
            return plain[x]
        return x.core if examples is None else x.rows(x.kinds[examples])

    assert isinstance(node.op, ew.Elementwise)
    return Repeated(node.op(*map(core, args)), kinds, axis)


def _multiplied(a: Repeated | Node, b: Repeated | Node) -> Repeated | None:
    """For a matrix product whose left side repeats its rows, or whose right side its columns."""
    if isinstance(a, Repeated) and a.axis == -2 and isinstance(b, Node):
        return a._replace(core=linalg.matmul(a.core, b))
    if isinstance(b, Repeated) and b.axis == -1 and isinstance(a, Node):
        return b._replace(core=linalg.matmul(a, b.core))
    return None


def _one_row(node: Node, axis: int) -> Node | None:
    """`node` with length 1 along an axis, if it is known to be the same all along it."""
    if node.ndim < -axis or node.shape[axis] == 1:
        return node
    if node.value is None:
        return None
    first = np.take(node.value, [0], axis)
    return constant(first) if np.all(node.value == first) else None


def _reduced(op: Reduction, axes: Sequence[int], form: Repeated) -> Repeated | Node:
    core, own = form.core, form.core.ndim + form.axis
    if own not in axes:
        return Repeated(op(core, axes), form.kinds, form.axis + sum(axis > own for axis in axes))
    if op is largest:
        return largest(core, axes)
    counts = np.bincount(form.kinds).reshape(-1, *[1] * (-form.axis - 1))
    return total(core * counts, axes)


def _weighted_sum(node: Node, forms: Mapping[Node, Repeated]) -> Node | None:
    """For a sum of data times repeated rows, in which the data of equal rows are added up first."""
    (x,) = node.args
    if x.op not in (ew.multiply, ew.absorbing_multiply):
        return None
    data, rows = x.args[::-1] if x.op is ew.multiply and x.args[0].value is None else x.args
    if data.value is None or rows not in forms or x.ndim + forms[rows].axis not in node.attrs:
        return None
    core, kinds, axis = forms[rows]
    by_kind = np.take(data.value, np.argsort(kinds, kind="stable"), axis)
    counts = np.bincount(kinds)
    with np.errstate(all="ignore"):
        sums, lowest, highest = (
            ufunc.reduceat(by_kind, np.cumsum(counts) - counts, axis)
            for ufunc in (np.add, np.minimum, np.maximum)
        )
    if not np.isfinite(sums).all():
        return None
    # Weights of both signs make NaN of an infinity, and so does a zero unless it absorbs.
    if x.op is ew.multiply:
        weighted, spoils = ew.multiply, (lowest <= 0) & (highest >= 0)
    else:
        weighted, spoils = ew.absorbing_multiply, (lowest < 0) & (highest > 0)
    core = ew.may_vanish(core)
    return total(weighted(sums, core) + ew.where(spoils, core * ZERO, ZERO), node.attrs)


def _reshaped(node: Node, form: Repeated) -> Repeated | None:
    """For a new shape that leaves the rows whole, as `keepdims` does."""
    old = node.args[0].shape
    for axis in range(-node.ndim, 0):
        same_rest = np.prod(node.shape[axis:]) == np.prod(old[form.axis :])
        if same_rest and node.shape[axis] == len(form.kinds):
            shape = list(node.shape)
            shape[axis] = form.core.shape[form.axis]
            return Repeated(reshape(form.core, tuple(shape)), form.kinds, axis)
    return None
